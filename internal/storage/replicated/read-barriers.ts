import { shared } from '../../lib/async/serial.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { type Context, TICK_MS } from './context.js';
import { isAfter } from './head.js';
import type { LogHead } from './log.js';
import type { Peers } from './peers.js';
import type { Replication } from './replication.js';

/**
 * Who is asked for the head, from the cheapest to the surest. 'leader' is a read index, for which the leader trusts its
 * lease. 'relaxed' and 'strict' read the log itself: see `ReplicatedLog.readHead`.
 */
type Source = 'leader' | 'relaxed' | 'strict';

/** The replica is compared with the log itself at least this often. */
const AUDIT_MS = 1000;
/** While stale reads report the time since the last contact, a poll is skipped only if there was one within this time. */
const RECENT_MS = 50;
/** They are taken to go on for this long after the last one. */
const STALE_READS_MS = 10_000;
/** Otherwise a follower lets this much time pass. */
const LONGEST_SILENCE_MS = 450;
/** With only one request in flight, the processor would idle while the leader is asked. */
const READ_INDEXES_IN_FLIGHT = 3;

/** Asks for the head: to make reads wait for it, and to know whether this server is still in touch. */
export class ReadBarriers {
  /** How many times in a row the log has not answered. */
  failures = 0;
  /** Why the last call to the log, or the last load, failed. */
  problem = '';
  /** Why this server's last attempt to lead failed, if there has been no leader since. The log may be readable all the same. */
  campaignFailure = '';
  /** Whether the leader gave a read index when it was last asked. */
  leaderAnswers = false;
  /** When the last call began that the log or the leader answered, whether or not the replica was up to date. */
  answeredAt = Number.NEGATIVE_INFINITY;
  #contactAt: number;
  #everInTouch = false;
  /** A head that was read before the replica had it. Once the replica has it, contact dates from that read. */
  #awaited: { readonly head: LogHead; readonly startedAt: number } | undefined;
  #auditedAt = Number.NEGATIVE_INFINITY;
  #hasStaleRead = false;
  #staleReadAt = Number.NEGATIVE_INFINITY;
  readonly #askLeader = shared(() => this.#leadersHead(), READ_INDEXES_IN_FLIGHT);
  readonly #sources: Record<Source, () => Promise<LogHead | undefined>> = {
    leader: async () => (await this.#askLeader()) ?? (await this.#sources.relaxed()),
    relaxed: shared(() => this.#readHead(false)),
    strict: shared(() => this.#readHead(true)),
  };

  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly peers: Peers,
  ) {
    this.#contactAt = context.runtime.now();
    replication.subscribe({ changed: () => this.#checkAwaited() });
  }

  /** How long ago the log, or the leader, last confirmed that the replica was up to date. */
  get silenceMs(): number {
    return this.context.runtime.now() - this.#contactAt;
  }

  isInTouch(withinMs: number): boolean {
    return this.#everInTouch && this.silenceMs < withinMs;
  }

  /** A call that began at this time has confirmed that the replica is up to date. */
  noteContact(at: number): void {
    this.#contactAt = this.#everInTouch ? Math.max(this.#contactAt, at) : at;
    this.#everInTouch = true;
    this.failures = 0;
  }

  noteStaleRead(): void {
    this.#hasStaleRead = true;
  }

  /** Called every tick, so that contact is known even if no read asks. */
  async poll(): Promise<void> {
    const now = this.context.runtime.now();
    if (this.#hasStaleRead) [this.#staleReadAt, this.#hasStaleRead] = [now, false];
    // The leader is asked too, so that its death is noticed while reads of the log time out.
    if (now - this.#auditedAt > AUDIT_MS) await Promise.all([this.#sources.relaxed(), this.#askLeader()]);
    else if (!this.isInTouch(this.#allowedSilenceMs(now))) await this.#sources.leader();
  }

  /** Resolves once it has tried to make `silenceMs` small. */
  async renewContact(): Promise<void> {
    if (!this.isInTouch(RECENT_MS)) await this.#sources.leader();
  }

  /** Resolves once the replica holds all that was committed before the call. */
  async catchUp(source: Source): Promise<void> {
    const deadline = this.context.runtime.now() + this.context.holdMs;
    let head = await this.#sources[source]();
    while (!head) {
      await this.#hold(deadline);
      head = await this.#sources[source]();
    }
    if (source === 'leader' && this.#lacksOnlyOwnLargeEntry(head)) return;
    while (!this.#holds(head)) await this.#hold(deadline);
  }

  /** One strict read of the head. It resolves to nothing if the log does not answer. */
  strictHead(): Promise<LogHead | undefined> {
    return this.#sources.strict();
  }

  /** Resolves once there is any state to read. */
  async loaded(): Promise<void> {
    const deadline = this.context.runtime.now() + this.context.holdMs;
    while (!this.replication.head) await this.#hold(deadline);
  }

  noLeader(): PraetorError {
    const cause = this.problem || this.campaignFailure;
    return new PraetorError('unavailable', `No cluster leader${cause && ` (${cause})`}`);
  }

  #allowedSilenceMs(now: number): number {
    const { id, electionMs } = this.context;
    // The leader must have contact again before its lease for reads, of half an election timeout, runs out.
    if (this.replication.head?.leader === id) return Math.min(LONGEST_SILENCE_MS, electionMs / 2 - 2.5 * TICK_MS);
    const isQuiet = this.leaderAnswers && now - this.#staleReadAt > STALE_READS_MS;
    return isQuiet ? Math.min(LONGEST_SILENCE_MS, electionMs / 2) : RECENT_MS;
  }

  async #hold(deadline: number): Promise<void> {
    const { signal, runtime, changes } = this.context;
    if (signal.aborted) throw new PraetorError('unavailable', 'the server is stopping');
    if (runtime.now() < deadline) return await changes.wait();
    if (this.failures > 0 || this.problem) throw this.noLeader();
    throw new PraetorError('unavailable', 'this server is still catching up with the leader: try again');
  }

  /** A replica that has diverged may have a higher number than the log, and different entries. */
  #holds(head: LogHead): boolean {
    const { state } = this.replication;
    return state.phase === 'following' && !isAfter(head, state.head);
  }

  /** Nobody has been told of that entry yet, so a read may miss it. */
  #lacksOnlyOwnLargeEntry({ batchId, term }: LogHead): boolean {
    const { pending, head } = this.replication;
    return pending?.id === batchId && term === head?.term && this.context.runtime.now() < pending.unseenUntil;
  }

  #checkAwaited(): void {
    if (!this.#awaited || !this.#holds(this.#awaited.head)) return;
    this.noteContact(this.#awaited.startedAt);
    this.#awaited = undefined;
  }

  #learn(head: LogHead, startedAt: number): LogHead {
    this.answeredAt = Math.max(this.answeredAt, startedAt);
    if (this.#holds(head) || this.#lacksOnlyOwnLargeEntry(head)) this.noteContact(startedAt);
    else {
      this.#awaited ??= { head, startedAt };
      this.context.log.expect?.(head.number);
    }
    return head;
  }

  async #leadersHead(): Promise<LogHead | undefined> {
    const [startedAt, own] = [this.context.runtime.now(), this.replication.head];
    const isOther = own?.leader && own.leader !== this.context.id;
    const answer = isOther ? await this.peers.readIndex(own.leader).catch(() => undefined) : undefined;
    this.leaderAnswers = answer !== undefined && answer.term === own?.term;
    return own && answer && this.leaderAnswers ? this.#learn({ ...own, number: answer.number }, startedAt) : undefined;
  }

  async #readHead(strict: boolean): Promise<LogHead | undefined> {
    const [startedAt, before] = [this.context.runtime.now(), this.replication.head];
    this.#auditedAt = startedAt;
    try {
      const head = await this.context.log.readHead(strict);
      this.failures = 0;
      if (before) {
        this.problem = '';
        this.replication.audit(before, head);
      }
      return this.#learn(head, startedAt);
    } catch (error) {
      this.failures++;
      this.problem = messageOf(error);
      return undefined;
    }
  }
}

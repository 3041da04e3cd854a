import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import type { VouchResponse } from '../../../gen/praetor/raft/v1/forward_pb.js';
import type { Head } from '../../../gen/praetor/raft/v1/log_pb.js';
import { shared } from '../../lib/async/serial.js';
import { PraetorError } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import type { Context } from './context.js';
import { decodeHead, isAfter } from './head.js';
import { get, holds, remove } from './keys.js';
import type { Replication } from './replication.js';

/** Resolves to what that server says. */
export type AskToVouch = (id: string) => Promise<Pick<VouchResponse, 'term' | 'number'>>;

/**
 * Who is believed about the head, from the cheapest to the surest. The leader trusts its lease. etcd's linearizable
 * read can be stale after a pause of its process, which a transaction that goes through its log cannot.
 */
type Source = 'leader' | 'etcd' | 'log';

/** The replica is held against etcd itself at least this often. */
const AUDIT_MS = 1000;
/** With only one, the processor would idle while the leader is asked. */
const QUESTIONS_IN_FLIGHT = 3;

/** Asks for the head: to make reads wait for it, and to know whether this server is still in touch. */
export class Barriers {
  /** How many times in a row etcd has not answered. */
  failures = 0;
  /** Why the last call to etcd, or the last load, failed. */
  problem = '';
  #contactAt = performance.now();
  #everInTouch = false;
  /** Whether the leader answered when it was last asked. */
  isVouchedFor = false;
  /** A head that was read before the replica had it. Contact dates from then, once it has. */
  #awaited: { readonly head: Head; readonly startedAt: number } | undefined;
  #auditedAt = 0;
  readonly #askLeader = shared(() => this.#leadersHead(), QUESTIONS_IN_FLIGHT);
  readonly #sources: Record<Source, () => Promise<Head | undefined>> = {
    leader: async () => (await this.#askLeader()) ?? (await this.#sources.etcd()),
    etcd: shared(() => this.#readHead(false)),
    log: shared(() => this.#readHead(true)),
  };

  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly ownId: string,
    private readonly askToVouch: AskToVouch,
  ) {}

  /** How long ago a quorum last confirmed what this replica holds. */
  get silenceMs(): number {
    return performance.now() - this.#contactAt;
  }

  isInTouch(withinMs: number): boolean {
    return this.#everInTouch && this.silenceMs < withinMs;
  }

  /** A quorum confirmed it, in a call that began at this time. */
  noteContact(at: number): void {
    this.#contactAt = this.#everInTouch ? Math.max(this.#contactAt, at) : at;
    this.#everInTouch = true;
    this.failures = 0;
  }

  /** The replica has moved on. */
  advanced(): void {
    if (!this.#awaited || !this.#holds(this.#awaited.head)) return;
    this.noteContact(this.#awaited.startedAt);
    this.#awaited = undefined;
  }

  /** One check, for when no read has asked for one. */
  async poll(): Promise<void> {
    if (performance.now() - this.#auditedAt > AUDIT_MS) await this.#sources.etcd();
    else if (!this.isInTouch(50)) await this.#sources.leader();
  }

  /** Resolves once the replica holds all that was committed before the call. */
  async catchUp(source: Source): Promise<void> {
    const deadline = performance.now() + this.context.holdMs;
    let head = await this.#sources[source]();
    while (!head) {
      await this.#hold(deadline);
      head = await this.#sources[source]();
    }
    if (source === 'leader' && this.#isTaking(head)) return;
    while (!this.#holds(head)) await this.#hold(deadline);
  }

  /** Resolves once there is any state to read. */
  async loaded(): Promise<void> {
    const deadline = performance.now() + this.context.holdMs;
    while (!this.replication.head) await this.#hold(deadline);
  }

  noLeader(): PraetorError {
    return new PraetorError('unavailable', `No cluster leader${this.problem && ` (${this.problem})`}`);
  }

  async #hold(deadline: number): Promise<void> {
    if (this.context.signal.aborted) throw new PraetorError('unavailable', 'the server is stopping');
    if (performance.now() < deadline) return await this.context.pulse.wait();
    if (this.failures > 0 || this.problem) throw this.noLeader();
    throw new PraetorError('unavailable', 'this server is still catching up with the leader: try again');
  }

  #holds(head: Head): boolean {
    return this.replication.head !== undefined && !isAfter(head, this.replication.head);
  }

  /** Whether the replica lacks only a large batch of this server's own, which nobody has been told of. */
  #isTaking({ batchId, term }: Head): boolean {
    const { pending, head } = this.replication;
    return pending?.id === batchId && term === head?.term && performance.now() < pending.unseenUntil;
  }

  #learn(head: Head, startedAt: number): Head {
    if (this.#holds(head) || this.#isTaking(head)) this.noteContact(startedAt);
    else this.#awaited ??= { head, startedAt };
    return head;
  }

  async #leadersHead(): Promise<Head | undefined> {
    const [startedAt, own] = [performance.now(), this.replication.head];
    const isOther = own?.leader && own.leader !== this.ownId;
    const word = isOther ? await this.askToVouch(own.leader).catch(() => undefined) : undefined;
    this.isVouchedFor = word !== undefined && word.term === own?.term;
    return own && word && this.isVouchedFor ? this.#learn({ ...own, number: word.number }, startedAt) : undefined;
  }

  async #readHead(throughLog: boolean): Promise<Head | undefined> {
    const { etcd, keys, electionMs } = this.context;
    const [startedAt, before] = [performance.now(), this.replication.head];
    const options = { timeoutMs: electionMs };
    this.#auditedAt = startedAt;
    try {
      // A transaction that could write goes through the log, even though its guard never lets it.
      const txn = {
        compare: [holds(keys.fence, Buffer.from('no term'))],
        success: [remove(keys.fence)],
        failure: [get(keys.head)],
      };
      const range = throughLog
        ? (await etcd.call(KV.method.txn, txn, options)).results[0]?.range
        : await etcd.call(KV.method.range, { key: keys.head }, options);
      const head = decodeHead(range?.pairs[0]?.value);
      this.failures = 0;
      if (before) {
        this.problem = '';
        this.replication.audit(before, head, range?.header?.revision ?? 0n);
      }
      return this.#learn(head, startedAt);
    } catch (error) {
      this.failures++;
      this.problem = problemOf(error);
      return undefined;
    }
  }
}

function problemOf(error: unknown): string {
  const { details } = statusOf(error);
  if (details.includes('learner')) return 'this server has just joined, and serves once it is a voter: ask another';
  return `etcd: ${details.replace(/^No connection established.*/s, 'no connection')}`;
}

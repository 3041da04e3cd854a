import { setMaxListeners } from 'node:events';
import type { ForwardRequest, ForwardResponse } from '../../../gen/praetor/raft/v1/forward_pb.js';
import { ConditionVariable } from '../../lib/async/condition-variable.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { hasCode, messageOf, type PraetorError } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { sleep, untilMultiple } from '../../lib/time/clock.js';
import { type Backend, type Batch, type Consistency, type LeaderStatus, NotApplied, type Replica } from '../backend.js';
import { InconsistentState } from '../load.js';
import { writeCheckpoint } from './checkpoints.js';
import { Committer } from './committer.js';
import { type Context, type Runtime, systemRuntime, TICK_MS } from './context.js';
import { Forwarder } from './forwarder.js';
import { ForwardingServer } from './forwarding-server.js';
import { Leadership } from './leadership.js';
import type { LogHead } from './log.js';
import type { Peers, ReadIndex } from './peers.js';
import { ReadBarriers } from './read-barriers.js';
import { Replication } from './replication.js';

/** A checkpoint is written early once the log has this many bytes. */
const CHECKPOINT_BYTES = 32 * 2 ** 20;
const SHORTEST_CHECKPOINT_INTERVAL_MS = 1000;
const DAMAGED_RETRY_MS = 2000;
/** A load may fail this often while a store is coming up, before the read barriers have noticed that. */
const QUIET_LOAD_FAILURES = 10;

export interface ReplicatedOptions extends Pick<Context, 'id' | 'log' | 'holdMs' | 'electionMs'> {
  readonly peers: Peers;
  readonly logger: Logger;
  /** How long an entry stays in the log before it is moved into the rows. */
  readonly checkpointIntervalMs: number;
  /** What an operator can do if the stored state contradicts itself. */
  readonly repairAdvice?: string | undefined;
  /** By default, three election timeouts. */
  readonly leaseMs?: number | undefined;
  readonly runtime?: Runtime;
  /** The stored state cannot be used, and trying again will not help. */
  fail(error: PraetorError): void;
}

interface Parts {
  readonly replication: Replication;
  readonly barriers: ReadBarriers;
  readonly leadership: Leadership;
  readonly committer: Committer;
  readonly forwarder: Forwarder;
  readonly forwardingServer: ForwardingServer;
}

/** The backend of a server in a cluster. It keeps its batches in a `ReplicatedLog` that all the servers share. */
export class ReplicatedBackend implements Backend {
  readonly prefersLargeBatches = true;
  readonly #lifetime = new AbortController();
  readonly #ticks = new ConditionVariable();
  readonly #context: Context;
  #opened: Parts | undefined;
  #checkpointed: { number: number; at: number };

  constructor(private readonly options: ReplicatedOptions) {
    const { id, log, logger, holdMs, electionMs, runtime = systemRuntime } = options;
    const { signal } = this.#lifetime;
    setMaxListeners(0, signal);
    // A preferred leader takes over without waiting for the lease to expire, so with one the lease can be longer.
    const leaseMs = options.leaseMs ?? electionMs * (log.isPreferredLeader ? 5 : 3);
    const changes = new ConditionVariable();
    this.#context = { id, log, logger, holdMs, electionMs, leaseMs, runtime, signal, changes };
    this.#checkpointed = { number: 0, at: runtime.now() };
  }

  get isLoaded(): boolean {
    return this.#opened?.replication.head !== undefined;
  }

  /** The last entry that this server has, and its term. */
  get head(): LogHead | undefined {
    return this.#opened?.replication.head;
  }

  /** Whether the log answered when it was last asked for the head. */
  get isLogReachable(): boolean {
    return this.#opened?.barriers.failures === 0;
  }

  /** The node ID of the leader, unless that is this server. */
  get otherLeader(): string | undefined {
    return this.head?.leader === this.#context.id ? undefined : this.head?.leader;
  }

  get isTakingLargeEntry(): boolean {
    return this.#opened?.replication.isTakingLargeEntry === true;
  }

  get rewinds(): Replication['rewinds'] | undefined {
    return this.#opened?.replication.rewinds;
  }

  get campaigns(): number {
    return this.#opened?.leadership.campaigns ?? 0;
  }

  /** Why the log could not be reached or loaded at the last attempt. Empty if it could. */
  get problem(): string {
    return this.#opened?.barriers.problem ?? '';
  }

  /** It resolves at once. Until the state is loaded, every barrier waits. */
  async open(replica: Replica): Promise<void> {
    const context = this.#context;
    const { log, logger } = context;
    const { peers } = this.options;
    const replication = new Replication(context, replica);
    const barriers = new ReadBarriers(context, replication, peers);
    const leadership = new Leadership(context, replication, barriers, () => replica.leadershipChanged());
    this.#opened = {
      replication,
      barriers,
      leadership,
      committer: new Committer(context, replication, barriers, leadership),
      forwarder: new Forwarder(context, { replica, replication, barriers, leadership, peers }),
      forwardingServer: new ForwardingServer(replica, replication, leadership, logger),
    };

    const quietly = failureLogger(logger, 'debug', `a call to ${log.name} failed`);
    const warn = failureLogger(logger, 'warn', 'the log could not be moved into the rows');
    void this.#tick();
    this.#everyTick(() => replication.follow(), this.#followingFailure(quietly));
    this.#everyTick(() => barriers.poll(), quietly);
    const step = async (): Promise<void> => {
      await leadership.step();
      if (leadership.leader !== undefined) barriers.campaignFailure = '';
    };
    this.#everyTick(step, (error) => {
      if (leadership.leader === undefined) barriers.campaignFailure = messageOf(error);
      quietly(error);
    });
    this.#everyTick(() => this.#checkpointIfDue(), warn);
  }

  commit(batch: Batch): Promise<void> {
    return this.#parts.committer.commit(batch);
  }

  barrier(consistency: Consistency): Promise<void> | undefined {
    const { replication, barriers, leadership } = this.#parts;
    if (consistency === 'stale') barriers.noteStaleRead();
    if (consistency === 'stale') return replication.head ? undefined : barriers.loaded();
    if (consistency === 'consistent') return barriers.catchUp('strict');
    return leadership.holdsLease ? undefined : barriers.catchUp('leader');
  }

  standing(): LeaderStatus {
    const { leadership, barriers } = this.#parts;
    const { leading } = leadership;
    const leaderKnown = leadership.leader !== undefined;
    return { leading, leaderKnown, lastContactMs: leading && leaderKnown ? 0 : barriers.silenceMs };
  }

  leaderId(): string | undefined {
    return this.#opened?.leadership.leader;
  }

  /** As `standing().lastContactMs`, which on an idle follower says mostly how long ago it last asked. So it asks now. */
  async measureLastContact(): Promise<number> {
    const { runtime } = this.#context;
    if (!this.standing().leading)
      await new Promise<void>((resolve) => {
        const cancel = runtime.after(TICK_MS, resolve);
        void this.#parts.barriers.renewContact().then(() => resolve(cancel()));
      });
    return this.standing().lastContactMs;
  }

  forward(command: Uint8Array, since: number, changesNothing = false): Promise<Uint8Array> {
    return this.#parts.forwarder.forward(command, since, changesNothing);
  }

  /** Serves another server's `Peers.forward`. */
  receive(request: ForwardRequest): Promise<ForwardResponse> {
    return this.#parts.forwardingServer.receive(request);
  }

  /** Serves another server's `Peers.readIndex`. */
  readIndex(): ReadIndex {
    const head = this.#opened?.leadership.holdsLease ? this.#opened.replication.head : undefined;
    return { term: head?.term ?? '', number: head?.number ?? 0 };
  }

  /** Makes this server the leader soon, if it can be. */
  takeLead(): void {
    this.#parts.leadership.invite();
  }

  /** Moves the whole log into the rows. Only the leader can. */
  async checkpoint(): Promise<void> {
    const { replication, leadership } = this.#parts;
    const { log, signal, runtime } = this.#context;
    const { head } = replication;
    if (!head || !leadership.leading) throw new NotApplied('this server is not the leader');
    this.#checkpointed.at = runtime.now();
    replication.logBytes = 0;
    await writeCheckpoint(log, head.term, signal);
    this.#checkpointed.number = head.number;
  }

  async close(): Promise<void> {
    this.#lifetime.abort();
    this.#context.changes.notifyAll();
    await this.#opened?.leadership.resign();
  }

  get #parts(): Parts {
    if (!this.#opened) throw new NotApplied('the server is still starting');
    return this.#opened;
  }

  async #tick(): Promise<void> {
    const { signal, runtime, changes } = this.#context;
    while (!signal.aborted) {
      await sleep(runtime, untilMultiple(TICK_MS, runtime.now()), signal);
      changes.notifyAll();
      this.#ticks.notifyAll();
    }
  }

  #everyTick(step: () => Promise<void>, failed: (error: unknown) => Promise<void> | void): void {
    const { signal } = this.#context;
    void (async () => {
      while (!signal.aborted) {
        await step().catch((error: unknown) => (signal.aborted ? undefined : failed(error)));
        if (!signal.aborted) await this.#ticks.wait();
      }
    })();
  }

  async #checkpointIfDue(): Promise<void> {
    const { replication, leadership } = this.#parts;
    const { checkpointIntervalMs } = this.options;
    const sinceMs = this.#context.runtime.now() - this.#checkpointed.at;
    if (sinceMs < Math.min(SHORTEST_CHECKPOINT_INTERVAL_MS, checkpointIntervalMs)) return;
    const isOld = sinceMs > checkpointIntervalMs && replication.head?.number !== this.#checkpointed.number;
    if (leadership.leading && (isOld || replication.logBytes > CHECKPOINT_BYTES)) await this.checkpoint();
  }

  #followingFailure(quietly: (error: unknown) => void): (error: unknown) => Promise<void> | void {
    const { log, logger, runtime, signal } = this.#context;
    const { repairAdvice = 'Restore it from a backup', fail } = this.options;
    const damaged = `the state in ${log.name} is damaged`;
    const reportDamage = failureLogger(logger, 'error', `${damaged}, and cannot be loaded. ${repairAdvice}`);
    const warn = failureLogger(logger, 'warn', `the state has to be loaded from ${log.name} again`);
    let failedLoads = 0;
    return (error) => {
      const { barriers, replication } = this.#parts;
      if (error instanceof InconsistentState) {
        barriers.problem = `${damaged}: ${error.message}`;
        reportDamage(error);
        // The server stays up, since a repair may need it, and loads the state once that is done.
        return sleep(runtime, DAMAGED_RETRY_MS, signal);
      }
      if (hasCode(error, 'failed_precondition')) {
        barriers.problem = messageOf(error);
        return fail(error as PraetorError);
      }
      // If the log is merely out of reach, the read barriers fail too, and report that.
      failedLoads = replication.state.phase !== 'following' && barriers.failures === 0 ? failedLoads + 1 : 0;
      if (failedLoads <= QUIET_LOAD_FAILURES && !hasCode(error, 'out_of_range')) return quietly(error);
      barriers.problem = messageOf(error);
      return warn(error);
    };
  }
}

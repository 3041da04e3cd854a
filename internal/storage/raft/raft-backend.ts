import { setMaxListeners } from 'node:events';
import type { ForwardRequest, ForwardResponse } from '../../../gen/praetor/raft/v1/forward_pb.js';
import type { RepairResponse } from '../../../gen/praetor/raft/v1/repair_pb.js';
import { ConditionVariable } from '../../lib/async/condition-variable.js';
import { complaint, repeat } from '../../lib/async/repeat.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { type Backend, type Batch, type Consistency, type LeaderStatus, NotApplied, type Replica } from '../backend.js';
import { InconsistentState } from '../load.js';
import { type AskToVouch, Barriers } from './barriers.js';
import { checkpoint } from './checkpoint.js';
import { Committer } from './commit.js';
import { type Context, type Limits, TICK_MS } from './context.js';
import type { Etcd } from './etcd.js';
import { ForwardingServer } from './forward-desk.js';
import { Forwarder, type SendToServer } from './forwarder.js';
import { Keys } from './keys.js';
import { type Candidate, Leadership } from './leadership.js';
import { probeLimits } from './limits.js';
import { repair } from './repair.js';
import { Replication } from './replication.js';

/** The log is moved into the rows early once it has this many bytes. */
const CHECKPOINT_BYTES = 32 * 2 ** 20;

const DAMAGED = 'the state in etcd is damaged';
const REMEDY = 'Run "praetor operator raft repair -data-dir DIR" beside this server';
const DAMAGED_RETRY_MS = 2000;

export interface RaftOptions extends Candidate {
  readonly etcd: Etcd;
  /** What all its keys start with. */
  readonly prefix: string;
  /** Without them, the cluster is asked. */
  readonly limits?: Limits | undefined;
  readonly holdMs: number;
  readonly electionMs: number;
  readonly checkpointIntervalMs: number;
  readonly log: Logger;
  readonly send: SendToServer;
  readonly askToVouch: AskToVouch;
  /** The stored state cannot be used, and trying again will not help. */
  fail(error: PraetorError): void;
}

interface Parts {
  readonly replication: Replication;
  readonly barriers: Barriers;
  readonly leadership: Leadership;
  readonly committer: Committer;
  readonly forwarder: Forwarder;
  readonly desk: ForwardingServer;
}

/** A cluster's backend. Consensus is etcd's: this keeps a log of batches there, and follows it. */
export class RaftBackend implements Backend {
  readonly prefersLargeBatches = true;
  readonly #lifetime = new AbortController();
  readonly #context: Context;
  readonly #warn: (error: unknown) => void;
  readonly #reportDamage: (error: unknown) => void;
  #opened: Parts | undefined;
  #limits: Limits | undefined;
  #checkpointed = { number: 0, at: performance.now() };
  #ticker: NodeJS.Timeout | undefined;

  constructor(private readonly options: RaftOptions) {
    const { etcd, prefix, log, holdMs, electionMs, checkpointIntervalMs } = options;
    const { signal } = this.#lifetime;
    const keys = new Keys(prefix);
    setMaxListeners(0, signal);
    this.#limits = options.limits;
    this.#warn = complaint(log, 'warn', 'the state has to be loaded from etcd again');
    this.#reportDamage = complaint(log, 'error', `${DAMAGED}, and cannot be loaded. ${REMEDY}`);
    const limits = async (): Promise<Limits> => (this.#limits ??= await probeLimits(etcd, keys));
    this.#context = {
      etcd,
      keys,
      log,
      holdMs,
      electionMs,
      checkpointIntervalMs,
      signal,
      pulse: new ConditionVariable(),
      limits,
    };
  }

  /** The node ID of the leader, if there is known to be one. */
  get leader(): string | undefined {
    return this.#opened?.leadership.leader;
  }

  get isLoaded(): boolean {
    return this.#opened?.replication.head !== undefined;
  }

  async open(replica: Replica): Promise<void> {
    const context = this.#context;
    const { log, pulse, signal } = context;
    const replication = new Replication(context, replica, {
      changed() {
        barriers.advanced();
        leadership.update();
        pulse.notifyAll();
      },
      receipt: (receipt, wasStaged) => forwarder.takeReceipt(receipt, wasStaged),
    });
    const barriers = new Barriers(context, replication, this.options.id, this.options.askToVouch);
    const leadership = new Leadership(context, replication, barriers, this.options, () => replica.leadershipChanged());
    const forwarder: Forwarder = new Forwarder(context, {
      replica,
      replication,
      barriers,
      leadership,
      send: this.options.send,
    });
    const committer = new Committer(context, replication, barriers, leadership);
    this.#opened = {
      replication,
      barriers,
      leadership,
      forwarder,
      committer,
      desk: new ForwardingServer(replica, replication, leadership, log),
    };

    this.#ticker = setInterval(() => pulse.notifyAll(), TICK_MS);
    const quietly = complaint(log, 'debug', 'a call to etcd failed');
    void repeat(
      TICK_MS,
      signal,
      () => this.#follow(),
      (error) => this.#followingFailed(error, quietly),
    );
    void repeat(TICK_MS, signal, () => barriers.poll(), quietly);
    void repeat(TICK_MS, signal, () => leadership.step(), quietly);
    void repeat(
      Math.min(1000, context.checkpointIntervalMs),
      signal,
      () => this.#checkpointIfDue(),
      complaint(log, 'warn', 'the log could not be moved into the rows'),
    );
  }

  commit(batch: Batch): Promise<void> {
    return this.#parts.committer.commit(batch);
  }

  barrier(consistency: Consistency): Promise<void> | undefined {
    const { replication, barriers, leadership } = this.#parts;
    if (consistency === 'stale') return replication.head ? undefined : barriers.loaded();
    if (consistency === 'consistent') return barriers.catchUp('log');
    return leadership.holdsLease ? undefined : barriers.catchUp('leader');
  }

  standing(): LeaderStatus {
    const { leadership, barriers } = this.#parts;
    const { leading } = leadership;
    const leaderKnown = leadership.leader !== undefined;
    return { leading, leaderKnown, lastContactMs: leading && leaderKnown ? 0 : barriers.silenceMs };
  }

  forward(command: Uint8Array, since: number): Promise<Uint8Array> {
    return this.#parts.forwarder.forward(command, since);
  }

  /** Runs what another server's `send` carried here. */
  receive(request: ForwardRequest): Promise<ForwardResponse> {
    return this.#parts.desk.receive(request);
  }

  /** Answers another server's `askToVouch`. */
  vouch(): Awaited<ReturnType<AskToVouch>> {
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
    const { head } = replication;
    if (!head || !leadership.leading) throw new NotApplied('this server is not the leader');
    this.#checkpointed.at = performance.now();
    replication.logBytes = 0;
    await checkpoint(this.#context, head.term, head.number);
    this.#checkpointed.number = head.number;
  }

  /** See `repair.ts`. It needs no loaded state. */
  repair(confirm: boolean): Promise<RepairResponse> {
    return repair(this.#context, confirm);
  }

  async close(): Promise<void> {
    this.#lifetime.abort();
    clearInterval(this.#ticker);
    this.#context.pulse.notifyAll();
    await this.#opened?.leadership.resign();
  }

  get #parts(): Parts {
    if (!this.#opened) throw new NotApplied('the server is still starting');
    return this.#opened;
  }

  async #follow(): Promise<void> {
    await this.#context.limits();
    try {
      await this.#parts.replication.follow();
    } catch (error) {
      if (!(error instanceof InconsistentState)) throw error;
      this.#parts.barriers.problem = `${DAMAGED}: ${error.message}`;
      this.#reportDamage(error);
      // The server stays up, since a repair needs its etcd member, and loads the state once that is done.
      await sleep(systemClock, DAMAGED_RETRY_MS, this.#context.signal);
    }
  }

  async #checkpointIfDue(): Promise<void> {
    const { replication, leadership } = this.#parts;
    const isOld =
      performance.now() - this.#checkpointed.at > this.options.checkpointIntervalMs &&
      replication.head?.number !== this.#checkpointed.number;
    if (leadership.leading && (isOld || replication.logBytes > CHECKPOINT_BYTES)) await this.checkpoint();
  }

  #followingFailed(error: unknown, quietly: (error: unknown) => void): void {
    if (statusOf(error).details.includes('compacted'))
      return this.#warn('etcd dropped its history meanwhile. If this repeats, raise storage.etcd.history');
    if (statusOf(error).code !== undefined) return quietly(error);
    this.#parts.barriers.problem = messageOf(error);
    if (error instanceof PraetorError) this.options.fail(error);
    else this.#warn(error);
  }
}

import { failureLogger } from '../../lib/async/repeat.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { type Batch, NotApplied } from '../backend.js';
import { encodeBatch } from './batch-encoding.js';
import { type Context, LARGE_ENTRY_GRACE_MS, LARGE_FOR_LEADER_BYTES } from './context.js';
import type { Leadership } from './leadership.js';
import type { LogEntry, LogHead } from './log.js';
import type { ReadBarriers } from './read-barriers.js';
import type { Pending, Replication } from './replication.js';

/** While this server leads, an entry is given the time that it takes to store at 1 MB a second. */
const SLOWEST_BYTES_PER_MS = 1000;

/** Appends the leader's batches to the log, each guarded by the head that it was built on. */
export class Committer {
  readonly #warn: (error: unknown) => void;

  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly barriers: ReadBarriers,
    private readonly leadership: Leadership,
  ) {
    this.#warn = failureLogger(context.logger, 'warn', `a write to ${context.log.name} failed, and will be retried`);
  }

  async commit(batch: Batch): Promise<void> {
    const { head: base, loads } = this.replication;
    if (!base || !this.leadership.leading) throw notLeader();
    if (batch.length === 0) return await this.#verify(base);
    const data = await encodeBatch(batch);
    const entry = {
      number: base.number + 1,
      batchId: this.context.runtime.randomId(),
      previousBatchId: base.batchId,
      data,
    };
    await this.#append(base, entry, batch, loads);
  }

  /** Checks that the head is still `base`, for commands that read it and changed nothing. */
  async #verify(base: LogHead): Promise<void> {
    const { holdMs, changes, runtime } = this.context;
    const deadline = runtime.now() + holdMs;
    const isDeposed = (): boolean => this.replication.head !== base || !this.leadership.leading;
    let head: LogHead | undefined;
    while (!head && !isDeposed() && runtime.now() <= deadline) {
      let isAnswered = false;
      void this.barriers.strictHead().then((read) => {
        [head, isAnswered] = [read, true];
        changes.notifyAll();
      });
      await changes.waitUntil(() => isAnswered || isDeposed());
      if (isAnswered && !head) await changes.wait();
    }
    if (head?.term !== base.term || head.batchId !== base.batchId) throw notLeader();
  }

  async #append(base: LogHead, entry: LogEntry, batch: Batch, loads: number): Promise<void> {
    const { holdMs, changes, signal, runtime } = this.context;
    const { replication, leadership } = this;
    const isLarge = entry.data.length > LARGE_FOR_LEADER_BYTES;
    const storingMs = isLarge ? entry.data.length / SLOWEST_BYTES_PER_MS : 0;
    const unseenUntil = isLarge ? runtime.now() + LARGE_ENTRY_GRACE_MS : 0;
    const pending: Pending = { id: entry.batchId, batch, unseenUntil, stage: 'sent' };
    let deadline = runtime.now() + holdMs + storingMs;
    // The log shows what became of the entry, whether or not the append is answered: the head moves, with it or without.
    const hasMoved = (): boolean => replication.head?.term !== base.term || replication.head.number !== base.number;
    const isOver = (): boolean => {
      if (!leadership.leading) deadline = Math.min(deadline, runtime.now() + holdMs);
      const isLate = pending.stage === 'sent' && runtime.now() > deadline;
      return hasMoved() || replication.loads !== loads || signal.aborted || isLate;
    };
    let refusal: PraetorError | undefined;
    let cause = '';
    const failed = (error: unknown): void => {
      cause = ` (${messageOf(error)})`;
      if (!isOver()) this.#warn(error);
    };
    replication.pending = pending;
    void this.#send(base, entry, isOver, failed).then(
      (error) => {
        refusal = error;
        if (error) changes.notifyAll();
      },
      () => {},
    );
    await changes.waitUntil(() => refusal !== undefined || isOver());
    replication.pending = undefined;

    if (pending.stage === 'delivered') return;
    if (replication.loads === loads && hasMoved()) throw new NotApplied('another server has taken the lead');
    if (refusal) throw refusal;
    leadership.abandon();
    throw new PraetorError(
      'unavailable',
      `No cluster leader: this write was not confirmed, and may or may not have been stored${cause}`,
    );
  }

  /** The guard makes a repeat harmless. It resolves to the store's refusal, if no attempt can still take effect. */
  async #send(
    base: LogHead,
    entry: LogEntry,
    isOver: () => boolean,
    failed: (error: unknown) => void,
  ): Promise<PraetorError | undefined> {
    const { log, changes, runtime } = this.context;
    for (let attempt = 1; !isOver(); attempt++) {
      const startedAt = runtime.now();
      try {
        if (!(await log.append(base, entry))) return undefined;
      } catch (error) {
        if (attempt === 1 && error instanceof PraetorError) {
          // etcd applies the very transaction that takes it past its quota, and reports an error all the same.
          await this.barriers.catchUp('relaxed');
          return error;
        }
        failed(error);
        await changes.wait();
        continue;
      }
      this.barriers.noteContact(startedAt);
      return void (await this.replication.confirm(entry));
    }
    return undefined;
  }
}

function notLeader(): NotApplied {
  return new NotApplied('this server is not the leader');
}

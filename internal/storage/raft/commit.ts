import { randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { type Entry, EntrySchema, type Head } from '../../../gen/praetor/raft/v1/log_pb.js';
import { PraetorError } from '../../lib/errors.js';
import { type Batch, NotApplied } from '../backend.js';
import type { Barriers } from './barriers.js';
import { type Context, TAKING_MS } from './context.js';
import { isOutOfSpace } from './etcd.js';
import { headAfter, headIs, putHead } from './head.js';
import { get, type Operation, put, remove } from './keys.js';
import type { Leadership } from './leadership.js';
import { encodeBatch } from './log.js';
import type { Pending, Replication } from './replication.js';

/** Appends the leader's batches to the log, each guarded by the head that it was built on. */
export class Committer {
  constructor(
    private readonly context: Context,
    private readonly replication: Replication,
    private readonly barriers: Barriers,
    private readonly leadership: Leadership,
  ) {}

  async commit(batch: Batch): Promise<void> {
    const base = this.replication.head;
    if (!base || !this.leadership.leading) throw new NotApplied('this server is not the leader');
    const { keys } = this.context;
    // The delete makes etcd take it through its log, and is of a key that never exists.
    if (batch.length === 0) return await this.#prepare(base, [get(keys.head), remove(keys.entry(0))]);
    const loads = this.replication.loads;
    await this.#append(base, await this.#stage(base, await encodeBatch(batch)), batch, loads);
  }

  /** Stores all that does not fit one transaction. Nothing refers to it until the entry is appended. */
  async #stage(base: Head, encoded: Buffer): Promise<Entry> {
    const entry = create(EntrySchema, {
      number: base.number + 1,
      batchId: randomUUID(),
      previousBatchId: base.batchId,
      tail: encoded,
    });
    const { bytes } = await this.context.limits();
    for (; entry.tail.length > bytes; entry.tail = entry.tail.subarray(bytes)) {
      const key = this.context.keys.chunk(entry.number, entry.batchId, entry.stagedChunks++);
      await this.#prepare(base, [put(key, entry.tail.subarray(0, bytes))]);
    }
    return entry;
  }

  /** A guarded transaction that changes no state, so that its failure leaves nothing in doubt. */
  async #prepare(base: Head, success: Operation[]): Promise<void> {
    const { holdMs, pulse } = this.context;
    const deadline = performance.now() + holdMs;
    const deposed = (): boolean => this.replication.head !== base || !this.leadership.leading;
    let outcome: Outcome | undefined;
    void this.#send(base, success, () => deposed() || performance.now() > deadline).then((result) => {
      outcome = result;
      pulse.notifyAll();
    });
    await pulse.waitUntil(() => outcome !== undefined || deposed());
    if (outcome === 'full') throw outOfSpace();
    if (outcome !== 'done') throw new NotApplied('this server is not the leader');
  }

  async #append(base: Head, entry: Entry, batch: Batch, loads: number): Promise<void> {
    const { keys, holdMs, pulse, signal } = this.context;
    const { replication } = this;
    const unseenUntil = entry.stagedChunks > 0 ? performance.now() + TAKING_MS : 0;
    const pending: Pending = { id: entry.batchId, batch, unseenUntil, stage: 'sent' };
    const deadline = performance.now() + holdMs;
    // The log tells what became of the batch, whether or not etcd ever answers: the head moves, with it or without.
    const moved = (): boolean => replication.head?.term !== base.term || replication.head.number !== base.number;
    const isOver = (): boolean =>
      moved() ||
      replication.loads !== loads ||
      signal.aborted ||
      (pending.stage === 'sent' && performance.now() > deadline);
    let full = false;
    replication.pending = pending;
    const success = [
      put(keys.entry(entry.number), toBinary(EntrySchema, entry)),
      putHead(keys, headAfter(base, entry)),
    ];
    const settle = async (outcome: Outcome): Promise<void> => {
      if (outcome === 'done') await replication.confirm(entry);
      if (outcome !== 'full') return;
      // etcd applies the very transaction that takes it past its quota, and reports an error all the same.
      await this.barriers.catchUp('etcd');
      full = true;
      pulse.notifyAll();
    };
    this.#send(base, success, isOver)
      .then(settle)
      .catch(() => {});
    await pulse.waitUntil(() => full || isOver());
    replication.pending = undefined;

    if (pending.stage === 'delivered') return;
    if (replication.loads === loads && moved()) throw new NotApplied('another server has taken the lead');
    if (full) throw outOfSpace();
    this.leadership.abandon();
    throw new PraetorError(
      'unavailable',
      'No cluster leader: the quorum was lost during this write, which may or may not have been stored',
    );
  }

  /** The guard makes sending it again harmless. 'full' is given only if no earlier attempt can still land. */
  async #send(base: Head, success: Operation[], givenUp: () => boolean): Promise<Outcome> {
    const { etcd, keys, pulse } = this.context;
    for (let attempt = 1; !givenUp(); attempt++) {
      const startedAt = performance.now();
      try {
        const { succeeded } = await etcd.call(KV.method.txn, { compare: [headIs(keys, base)], success });
        if (succeeded) this.barriers.noteContact(startedAt);
        return succeeded ? 'done' : 'refused';
      } catch (error) {
        if (attempt === 1 && isOutOfSpace(error)) return 'full';
        await pulse.wait();
      }
    }
    return 'refused';
  }
}

type Outcome = 'done' | 'refused' | 'full';

function outOfSpace(): PraetorError {
  const advice = 'Writes are refused until it has been compacted and defragmented, or its quota is raised';
  return new PraetorError('internal', `etcd has run out of its space quota. ${advice}`);
}

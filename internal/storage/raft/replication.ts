import { fromBinary } from '@bufbuild/protobuf';
import { KV, type WatchResponse_Event } from '../../../gen/etcdserverpb/etcd_pb.js';
import { type Entry, EntrySchema, type Head } from '../../../gen/praetor/raft/v1/log_pb.js';
import { Serial } from '../../lib/async/serial.js';
import { statusOf } from '../../lib/grpc/calls.js';
import { type Batch, deliver, type Receipt, type Replica } from '../backend.js';
import type { Context } from './context.js';
import { decodeHead, headAfter, isAfter } from './head.js';
import { get, textOf } from './keys.js';
import { checkpointOf } from './late-writes.js';
import { readBatch } from './log.js';
import { readRows } from './rows.js';

/** A batch that this server is committing. */
export interface Pending {
  readonly id: string;
  readonly batch: Batch;
  /** Until this time, default reads need not wait for it. */
  readonly unseenUntil: number;
  stage: 'sent' | 'stored' | 'delivered';
}

export interface ReplicationEvents {
  /** The head or the leader's sign of life has changed. */
  changed(): void;
  receipt(receipt: Receipt, wasStaged: boolean): void;
}

class Diverged extends Error {}

/** Keeps the replica in step with etcd: loads it at one revision, then follows the log by a watch. */
export class Replication {
  /** Absent until the first load. The replica holds every batch up to its number. */
  head: Head | undefined;
  /** The term whose leader's lease is alive. */
  aliveTerm = '';
  /** How often it has loaded. Across a load, nobody can say which batches went by. */
  loads = 0;
  /** Bytes of log that have come since this was last reset. */
  logBytes = 0;
  pending: Pending | undefined;
  /** It is loading, or taking a batch. */
  isBusy = false;
  /** Up to this revision, every event has been taken. Absent when the state must be loaded. */
  #revision: bigint | undefined;
  #watching = new AbortController();
  #progressAt = performance.now();
  readonly #serial = new Serial();

  constructor(
    private readonly context: Context,
    private readonly replica: Replica,
    private readonly events: ReplicationEvents,
  ) {
    context.signal.addEventListener('abort', () => this.#watching.abort());
  }

  /** Loads if need be, and follows until the watch breaks. */
  async follow(): Promise<void> {
    const { etcd, keys, signal } = this.context;
    const revision = this.#revision ?? (await this.#serially(() => this.#load()));
    signal.throwIfAborted();
    const watching = new AbortController();
    this.#watching = watching;
    this.#progressAt = performance.now();
    try {
      for await (const { events, canceled, compactRevision, cancelReason } of etcd.watch(
        keys.watched,
        revision + 1n,
        watching.signal,
      )) {
        if (compactRevision > 0n) throw new Diverged('etcd no longer has the history that this server missed');
        if (canceled) throw new Error(`etcd ended the watch: ${cancelReason}`);
        if (events.length > 0) await this.#serially(() => this.#takeEvents(events));
      }
    } catch (error) {
      // Only a broken link leaves the replica as it should be.
      if (statusOf(error).code === undefined || statusOf(error).details.includes('compacted'))
        this.#revision = undefined;
      if (!watching.signal.aborted) throw error;
    }
  }

  /** Takes this server's own batch as soon as etcd has answered, without waiting for the watch. */
  confirm(entry: Entry): Promise<void> {
    return this.#serially(() => this.#takeEntry(entry, 0n));
  }

  /** Holds the replica against a head that was read after it stood at `before`. Mends it if the two disagree. */
  audit(before: Head, read: Head, revision: bigint): void {
    const stuck = this.head && isAfter(read, this.head) && !this.isBusy && performance.now() - this.#progressAt > 2000;
    const diverged = isAfter(before, read) || (read.number === before.number && read.batchId !== before.batchId);
    const wentBack = diverged || (stuck && revision <= (this.#revision ?? 0n));
    if (!this.head || !isAfter(read, this.head)) this.#progressAt = performance.now();
    if (wentBack && this.#revision !== undefined) {
      this.context.log.warn(
        {},
        "etcd's data is older than this server's, as after a restore of etcd itself: loading it again",
      );
      this.#revision = undefined;
    }
    if (wentBack || stuck) this.#watching.abort();
  }

  #serially<T>(job: () => Promise<T>): Promise<T> {
    return this.#serial.run(async () => {
      this.isBusy = true;
      try {
        return await job();
      } finally {
        this.isBusy = false;
        this.#progressAt = performance.now();
      }
    });
  }

  async #load(): Promise<bigint> {
    const { etcd, keys } = this.context;
    const { header, results } = await etcd.call(KV.method.txn, {
      success: [keys.head, keys.alive, keys.checkpoint].map(get),
    });
    const [head, alive, checkpoint] = results.map(({ range }) => range?.pairs[0]);
    const [seen, revision] = [decodeHead(head?.value), header?.revision ?? 0n];
    await this.replica.load(readRows(this.context, checkpointOf(checkpoint), seen.number, revision));
    this.loads++;
    [this.head, this.aliveTerm, this.#revision] = [seen, textOf(alive?.value), revision];
    this.events.changed();
    return revision;
  }

  async #takeEvents(events: readonly WatchResponse_Event[]): Promise<void> {
    const { keys } = this.context;
    for (const { deleted, pair } of events) {
      if (!pair) continue;
      if (keys.alive.equals(pair.key)) {
        this.aliveTerm = textOf(pair.value);
        this.events.changed();
      } else if (keys.head.equals(pair.key)) {
        if (deleted) throw new Diverged('the head was deleted');
        this.#takeHead(decodeHead(pair.value));
      } else if (!deleted) {
        await this.#takeEntry(fromBinary(EntrySchema, pair.value), pair.modRevision);
      }
    }
    if (this.#revision !== undefined) this.#revision = events.at(-1)?.pair?.modRevision ?? this.#revision;
  }

  // A watch may repeat or skip events, so only the batches' own numbers and IDs are trusted.
  async #takeEntry(entry: Entry, revision: bigint): Promise<void> {
    const head = this.head;
    if (!head || entry.number <= head.number) return;
    if (entry.number !== head.number + 1 || entry.previousBatchId !== head.batchId)
      throw new Diverged(`batch ${head.number + 1} was missed`);
    const own = this.pending?.id === entry.batchId ? this.pending : undefined;
    if (own) own.stage = 'stored';
    const batch = own?.batch ?? (await readBatch(this.context, entry, revision));
    await deliver(this.replica, batch);
    this.head = headAfter(head, entry);
    this.logBytes += entry.tail.length + entry.stagedChunks * 2 ** 20;
    for (const { receipt } of batch) if (receipt) this.events.receipt(receipt, entry.stagedChunks > 0);
    if (own) own.stage = 'delivered';
    this.events.changed();
  }

  #takeHead(seen: Head): void {
    if (!this.head || !isAfter(seen, this.head)) return;
    if (seen.number !== this.head.number) throw new Diverged(`batch ${seen.number} was missed`);
    this.head = seen;
    this.events.changed();
  }
}

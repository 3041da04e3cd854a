import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { type Entry, EntrySchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import type { RepairResponse } from '../../../gen/praetor/raft/v1/repair_pb.js';
import { PraetorError } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import { NotConnected } from '../../lib/grpc/connection.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { headAfter } from '../replicated/head.js';
import type { LogCheckpoint, LogEntry, LogHead, LogUpdate, ReplicatedLog, StoredLog } from '../replicated/log.js';
import { writeCheckpoint } from './checkpoint.js';
import { type Etcd, isOutOfSpace } from './client.js';
import type { Context, Limits } from './context.js';
import { appendEntry, readEntries, type Staging, wholeEntry } from './entries.js';
import { decodeHead } from './head.js';
import { get, holds, Keys, remove, textOf } from './keys.js';
import { checkpointOf } from './late-writes.js';
import { Leases } from './leases.js';
import { probeLimits } from './limits.js';
import { repair } from './repair.js';
import { readRows } from './rows.js';

export const REPAIR_ADVICE = 'Run "praetor operator raft repair -data-dir DIR" beside this server';

export interface EtcdLogOptions {
  readonly etcd: Etcd;
  /** What all its keys start with. */
  readonly prefix: string;
  /** Without them, the cluster is asked. */
  readonly limits?: Limits | undefined;
  /** The election timeout of etcd's members. */
  readonly electionMs: number;
  readonly checkpointIntervalMs: number;
  /** Whether this server's own etcd member leads, which saves each commit a hop. Absent if it has no member. */
  readonly isBesideEtcdLeader?: (() => Promise<boolean>) | undefined;
}

/** The revision at which a head was read. A watch continues from the next revision. */
interface Cursor {
  readonly revision: bigint;
  /** The value of the key `alive`. */
  readonly aliveTerm: string;
}

/** The replicated log in etcd, whose Raft gives it consensus. docs/storage.md describes its keys. */
export class EtcdLog implements ReplicatedLog {
  readonly name = 'etcd';
  readonly isPreferredLeader?: () => Promise<boolean>;
  readonly #context: Context;
  readonly #leases: Leases;
  readonly #cursors = new WeakMap<LogHead, Cursor>();
  /** The last large entry that this server sent. When the watch shows it, its chunks need not be read back. */
  #staging: Staging | undefined;

  constructor(private readonly options: EtcdLogOptions) {
    const { etcd, electionMs, isBesideEtcdLeader } = options;
    const keys = new Keys(options.prefix);
    let known = options.limits;
    const limits = async (): Promise<Limits> => (known ??= await probeLimits(etcd, keys));
    this.#context = { etcd, keys, limits, checkpointTimeoutMs: Math.max(5 * electionMs, options.checkpointIntervalMs) };
    this.#leases = new Leases(this.#context, electionMs);
    if (isBesideEtcdLeader) this.isPreferredLeader = isBesideEtcdLeader;
  }

  async append(expected: LogHead, entry: LogEntry): Promise<boolean> {
    const staging = this.#staging?.entry === entry ? this.#staging : { entry, chunks: 0 };
    if (entry.data.length > (await this.#context.limits()).bytes) this.#staging = staging;
    try {
      return await appendEntry(this.#context, expected, staging);
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
      const advice = 'Writes are refused until it has been compacted and defragmented, or its quota is raised';
      throw new PraetorError('internal', `etcd has run out of its space quota. ${advice}`);
    }
  }

  /** etcd's linearizable read can be stale after a pause of its process. A transaction that could write cannot. */
  async readHead(strict: boolean): Promise<LogHead> {
    const { etcd, keys } = this.#context;
    const options = { timeoutMs: this.options.electionMs };
    // The compare never holds, but etcd passes the transaction through its Raft log all the same.
    const txn = {
      compare: [holds(keys.fence, Buffer.from('no term'))],
      success: [remove(keys.fence)],
      failure: [get(keys.head)],
    };
    try {
      const range = strict
        ? (await etcd.call(KV.method.txn, txn, options)).results[0]?.range
        : await etcd.call(KV.method.range, { key: keys.head }, options);
      return decodeHead(range?.pairs[0]?.value);
    } catch (cause) {
      throw new Error(problemOf(cause), { cause });
    }
  }

  async read<T>(use: (stored: StoredLog) => Promise<T>): Promise<T> {
    const context = this.#context;
    const { etcd, keys } = context;
    await context.limits();
    const { header, results } = await etcd.call(KV.method.txn, {
      success: [keys.head, keys.alive, keys.checkpoint].map(get),
    });
    const [headPair, alive, checkpointPair] = results.map(({ range }) => range?.pairs[0]);
    const [revision, checkpoint] = [header?.revision ?? 0n, checkpointOf(checkpointPair)];
    const update = this.#updateAt(decodeHead(headPair?.value), { revision, aliveTerm: textOf(alive?.value) });
    return await use({
      ...update,
      checkpoint: checkpoint.number,
      entries: () => readEntries(context, checkpoint.number, update.head.number, revision),
      rows: (superseded) => readRows({ context, checkpoint, revision, superseded }),
    }).catch(rethrowIfCompacted);
  }

  /** A watch may skip or repeat events. The entries' numbers and IDs let the caller notice that. */
  async *follow(after: LogHead, signal: AbortSignal): AsyncGenerator<LogUpdate> {
    const { etcd, keys } = this.#context;
    const cursor = this.#cursors.get(after);
    if (!cursor) throw new PraetorError('out_of_range', 'the log cannot be followed from a head that it did not give');
    let [head, { aliveTerm }] = [after, cursor];
    let stored: Entry | undefined;
    try {
      for await (const { events, canceled, compactRevision, cancelReason } of etcd.watch(
        keys.watched,
        cursor.revision + 1n,
        signal,
      )) {
        if (compactRevision > 0n)
          throw new PraetorError('out_of_range', 'etcd no longer has the history that this server missed');
        if (canceled) throw new PraetorError('out_of_range', `etcd ended the watch: ${cancelReason}`);
        let hasChanged = false;
        for (const [position, { deleted, pair }] of events.entries()) {
          if (!pair) continue;
          const { key, value, modRevision: revision } = pair;
          const isEntry = !keys.alive.equals(key) && !keys.head.equals(key);
          if (keys.alive.equals(key)) aliveTerm = textOf(value);
          else if (!isEntry && deleted) throw new PraetorError('out_of_range', 'the head was deleted');
          else if (!isEntry) head = decodeHead(value);
          else if (!deleted) stored = fromBinary(EntrySchema, value);
          hasChanged ||= !(isEntry && deleted);
          // The events of one transaction make one update.
          if (!hasChanged || events[position + 1]?.pair?.modRevision === revision) continue;
          const update = this.#updateAt(stored ? headAfter(head, stored) : { ...head }, { revision, aliveTerm });
          yield { ...update, entry: stored && this.#entryOf(stored, revision) };
          [stored, hasChanged] = [undefined, false];
        }
      }
    } catch (error) {
      rethrowIfCompacted(error);
    }
  }

  writeCheckpoint(checkpoint: LogCheckpoint, signal: AbortSignal): Promise<void> {
    return writeCheckpoint(this.#context, checkpoint, signal);
  }

  startTerm(expected: LogHead, next: LogHead, leaseMs: number): Promise<boolean> {
    return this.#leases.startTerm(expected, next, leaseMs);
  }

  renewTerm(term: string): Promise<boolean> {
    return this.#leases.renewTerm(term);
  }

  endTerm(term: string): Promise<void> {
    return this.#leases.endTerm(term);
  }

  /** See `repair.ts`. It needs no loaded state. */
  repair(confirm: boolean, signal: AbortSignal): Promise<RepairResponse> {
    return repair(this.#context, confirm, signal);
  }

  #updateAt(head: LogHead, cursor: Cursor): LogUpdate {
    this.#cursors.set(head, cursor);
    return { head, isLeaderAlive: head.term !== '' && cursor.aliveTerm === head.term };
  }

  #entryOf(stored: Entry, revision: bigint): LogUpdate['entry'] {
    const own = this.#staging?.entry;
    // Once the log has an entry with its number, a large entry is either stored or can never be.
    if (own && own.number <= stored.number) this.#staging = undefined;
    if (own?.batchId === stored.batchId) return own;
    if (stored.stagedChunks > 0) return () => wholeEntry(this.#context, stored, revision).catch(rethrowIfCompacted);
    const { number, batchId, previousBatchId, tail: data } = stored;
    return { number, batchId, previousBatchId, data };
  }
}

function rethrowIfCompacted(cause: unknown): never {
  if (!statusOf(cause).details.includes('compacted')) throw cause;
  const message = 'etcd dropped its history meanwhile. If this repeats, raise storage.etcd.history';
  throw new PraetorError('out_of_range', message, { cause });
}

function problemOf(error: unknown): string {
  const { details } = statusOf(error);
  if (details.includes('learner')) return 'this server has just joined, and serves once it is a voter: ask another';
  return `etcd: ${error instanceof NotConnected ? 'no connection' : details}`;
}

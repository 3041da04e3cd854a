// The log's entries in etcd. One that is too large for a transaction is first staged in chunks, under keys of their own.
import { create, toBinary } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { type Entry, EntrySchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { concatInSlices } from '../../lib/async/concat.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { InconsistentState } from '../load.js';
import { headAfter } from '../replicated/head.js';
import type { LogEntry, LogHead } from '../replicated/log.js';
import type { Context } from './context.js';
import { headIs, putHead } from './head.js';
import { type Operation, put } from './keys.js';

const ENTRIES_PER_PAGE = 64;
const CHUNKS_PER_PAGE = 8;

/** The progress of staging a large entry, so that a retry can continue from there. */
export interface Staging {
  readonly entry: LogEntry;
  chunks: number;
}

/** Nothing refers to the chunks until the last transaction has appended the entry. */
export async function appendEntry(
  { etcd, keys, limits }: Context,
  expected: LogHead,
  staging: Staging,
): Promise<boolean> {
  const { number, batchId, previousBatchId, data } = staging.entry;
  const { bytes } = await limits();
  const guarded = async (success: Operation[]): Promise<boolean> =>
    (await etcd.call(KV.method.txn, { compare: [headIs(keys, expected)], success })).succeeded;
  for (; data.length - staging.chunks * bytes > bytes; staging.chunks++) {
    const chunk = data.subarray(staging.chunks * bytes, (staging.chunks + 1) * bytes);
    if (!(await guarded([put(keys.chunk(number, batchId, staging.chunks), chunk)]))) return false;
  }
  const tail = data.subarray(staging.chunks * bytes);
  const stored = create(EntrySchema, { number, batchId, previousBatchId, stagedChunks: staging.chunks, tail });
  return await guarded([
    put(keys.entry(number), toBinary(EntrySchema, stored)),
    putHead(keys, headAfter(expected, stored)),
  ]);
}

/** Joins a stored entry with its staged chunks, as they were at `revision`. */
export async function wholeEntry({ etcd, keys }: Context, stored: Entry, revision: bigint): Promise<LogEntry> {
  const { number, batchId, previousBatchId, stagedChunks, tail } = stored;
  const chunks: Uint8Array[] = [];
  if (stagedChunks > 0)
    for await (const page of etcd.pages(keys.chunksOf(number, batchId), revision, CHUNKS_PER_PAGE))
      chunks.push(...page.map(({ value }) => value));
  if (chunks.length !== stagedChunks) throw new InconsistentState(`batch ${number} lacks some of its chunks`);
  return { number, batchId, previousBatchId, data: stagedChunks > 0 ? await concatInSlices([...chunks, tail]) : tail };
}

/** The entries after one number, up to and including another. */
export async function* readEntries(
  context: Context,
  after: number,
  upTo: number,
  revision: bigint,
): AsyncGenerator<LogEntry> {
  if (after === upTo) return;
  for await (const page of context.etcd.pages(context.keys.entries(after, upTo), revision, ENTRIES_PER_PAGE))
    for (const { value } of page) yield await wholeEntry(context, fromBinary(EntrySchema, value), revision);
}

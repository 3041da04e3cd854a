// The rows in etcd: the state as of the last checkpoint, and in part as of the next.

import type { Pair } from '../../../gen/etcdserverpb/etcd_pb.js';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { Row } from '../backend.js';
import { InconsistentState } from '../load.js';
import type { Context } from './context.js';
import { hashOf, SHARDS } from './keys.js';
import { type Checkpoint, refuseLateWrite } from './late-writes.js';

/** Above this, a row is stored in parts, apart from the others. That bounds both a transaction and a page. */
export const LARGE_ROW_BYTES = 32 * 1024;
export const ROWS_PER_PAGE = 2000;
const PARTS_PER_PAGE = 16;
const SHARDS_AT_ONCE = 8;

export interface Reading {
  readonly context: Context;
  readonly checkpoint: Checkpoint;
  readonly revision: bigint;
  /** The keys of the rows that later entries change. */
  readonly superseded: Pick<ReadonlySet<string>, 'has' | 'keys'>;
}

export async function* readRows(reading: Reading): AsyncGenerator<Row[]> {
  yield* readSmallRows(reading);
  yield* readLargeRows(reading);
}

async function* readSmallRows(reading: Reading): AsyncGenerator<Row[]> {
  const { etcd, keys } = reading.context;
  // A small state is read in a request or two, and not in one for each shard.
  const pairs: Pair[] = [];
  for await (const page of etcd.pages(keys.rows, reading.revision, ROWS_PER_PAGE))
    if (pairs.push(...page) >= ROWS_PER_PAGE) break;
  if (pairs.length < ROWS_PER_PAGE) return yield await rowsOf(reading, pairs);
  for (let first = 0; first < SHARDS.length; first += SHARDS_AT_ONCE)
    yield* await Promise.all(SHARDS.slice(first, first + SHARDS_AT_ONCE).map((name) => readShard(reading, name)));
}

async function readShard(reading: Reading, name: string): Promise<Row[]> {
  const { etcd, keys } = reading.context;
  const pages: Row[][] = [];
  for await (const page of etcd.pages(keys.shard(name), reading.revision, ROWS_PER_PAGE))
    pages.push(await rowsOf(reading, page));
  return pages.flat();
}

async function rowsOf({ context, checkpoint, superseded }: Reading, pairs: readonly Pair[]): Promise<Row[]> {
  const rows: Row[] = [];
  for (const pair of pairs) {
    const key = context.keys.rowKeyOf(pair.key);
    if (superseded.has(key)) continue;
    if (pair.modRevision > checkpoint.revision) await refuseLateWrite(context, pair, checkpoint);
    rows.push({ key, value: pair.value });
  }
  return rows;
}

// A row that the log overrides may be half written, and is not even decoded.
async function* readLargeRows({ context, checkpoint, revision, superseded }: Reading): AsyncGenerator<Row[]> {
  let skipped: Set<string> | undefined;
  for await (const { hash, parts } of largeRowsOf(context, revision)) {
    skipped ??= new Set([...superseded.keys()].map(hashOf));
    if (skipped.has(hash)) continue;
    for (const part of parts)
      if (part.modRevision > checkpoint.revision) await refuseLateWrite(context, part, checkpoint);
    yield [joined(parts)];
  }
}

/** The parts of each large row, in order. */
export async function* largeRowsOf(
  { etcd, keys }: Context,
  revision: bigint,
): AsyncGenerator<{ readonly hash: string; readonly parts: readonly Pair[] }> {
  let row = { hash: '', parts: [] as Pair[] };
  for await (const page of etcd.pages(keys.largeRows, revision, PARTS_PER_PAGE)) {
    for (const pair of page) {
      const hash = keys.hashOfPart(pair.key);
      if (hash !== row.hash) {
        if (row.parts.length > 0) yield row;
        row = { hash, parts: [] };
      }
      row.parts.push(pair);
    }
  }
  if (row.parts.length > 0) yield row;
}

function joined(parts: readonly Pair[]): Row {
  try {
    const { key, value = new Uint8Array() } = fromBinary(WriteSchema, Buffer.concat(parts.map((part) => part.value)));
    return { key, value };
  } catch (cause) {
    throw new InconsistentState('the parts of a large row do not fit together', { cause });
  }
}

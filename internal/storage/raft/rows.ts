// The rows in etcd: the state as of the last checkpoint, and in part as of the next.
import { fromBinary } from '@bufbuild/protobuf';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import type { Row } from '../backend.js';
import type { Context } from './context.js';
import { hashOf, SHARDS, textOf } from './keys.js';
import { readNetEffect } from './log.js';

/** Above this, a row is stored in parts, apart from the others. That bounds both a transaction and a page. */
export const LARGE_ROW_BYTES = 32 * 1024;
export const ROWS_PER_PAGE = 2000;
const PARTS_PER_PAGE = 16;
const SHARDS_AT_ONCE = 8;

/** The state after batch `number`: the rows, with the log since `checkpoint` laid over them. */
export async function* readRows(
  context: Context,
  checkpoint: number,
  number: number,
  revision: bigint,
): AsyncGenerator<Row[]> {
  const { replaces, writes } = await readNetEffect(context, checkpoint, number, revision);
  if (!replaces && checkpoint > 0) {
    for (let first = 0; first < SHARDS.length; first += SHARDS_AT_ONCE) {
      const shards = await Promise.all(
        SHARDS.slice(first, first + SHARDS_AT_ONCE).map((name) => readShard(context, name, revision)),
      );
      yield shards.flat().filter(({ key }) => !writes.has(key));
    }
    yield* readLargeRows(context, revision, writes);
  }
  yield [...writes].flatMap(([key, value]) => (value ? [{ key, value }] : []));
}

async function readShard({ etcd, keys }: Context, name: string, revision: bigint): Promise<Row[]> {
  const range = keys.shard(name);
  const rows: Row[] = [];
  for await (const page of etcd.pages(range, revision, ROWS_PER_PAGE)) {
    for (const { key, value } of page) rows.push({ key: textOf(key.subarray(range.key.length)), value });
  }
  return rows;
}

// A row that the log overrides may be half written, and is not even decoded.
async function* readLargeRows(
  { etcd, keys }: Context,
  revision: bigint,
  overridden: Map<string, unknown>,
): AsyncGenerator<Row[]> {
  let skipped: Set<string> | undefined;
  let row = { hash: '', parts: [] as Uint8Array[] };
  const finished = (): Row[] => {
    if (row.parts.length === 0) return [];
    skipped ??= new Set([...overridden.keys()].map(hashOf));
    if (skipped.has(row.hash)) return [];
    const { key, value = new Uint8Array() } = fromBinary(WriteSchema, Buffer.concat(row.parts));
    return [{ key, value }];
  };
  for await (const page of etcd.pages(keys.largeRows, revision, PARTS_PER_PAGE)) {
    for (const { key, value } of page) {
      if (keys.hashOfPart(key) !== row.hash) {
        yield finished();
        row = { hash: keys.hashOfPart(key), parts: [] };
      }
      row.parts.push(value);
    }
  }
  yield finished();
}

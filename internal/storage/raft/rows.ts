// The rows in etcd: the state as of the last checkpoint, and in part as of the next.
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { NotApplied, type Row } from '../backend.js';
import type { Context, Limits } from './context.js';
import { get, hashOf, holds, type Operation, put, remove, SHARDS, textOf } from './keys.js';
import { readNetEffect } from './log.js';

/** Above this, a row is stored in parts, apart from the others. That bounds both a transaction and a page. */
const LARGE_ROW_BYTES = 32 * 1024;
const ROWS_PER_PAGE = 2000;
const PARTS_PER_PAGE = 16;
const SHARDS_AT_ONCE = 8;
const OPERATION_OVERHEAD_BYTES = 16;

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

/**
 * Moves the log, up to batch `number`, into the rows. That takes many transactions, and may stop half way: until the
 * last of them, whoever loads lays the log over the rows, and so sees none of the others.
 */
export async function checkpoint(context: Context, term: string, number: number): Promise<void> {
  const { etcd, keys } = context;
  const { header, results } = await etcd.call(KV.method.txn, { success: [get(keys.checkpoint)] });
  const [previous, revision] = [Number(textOf(results[0]?.range?.pairs[0]?.value)), header?.revision ?? 0n];
  if (previous >= number) return;
  const { replaces, writes } = await readNetEffect(context, previous, number, revision);
  const writer = new FencedWriter(context, term, await context.limits());

  if (replaces) {
    for (const range of [...SHARDS.map((name) => keys.shard(name)), keys.largeRows]) await writer.send([remove(range)]);
  } else {
    const large = new Set<string>();
    for await (const page of etcd.pages(keys.largeRows, revision, ROWS_PER_PAGE, true)) {
      for (const { key } of page) large.add(keys.hashOfPart(key));
    }
    for (const hash of large.size > 0 ? [...writes.keys()].map(hashOf) : []) {
      if (large.has(hash)) await writer.add(remove(keys.largeRow(hash)), 2 * keys.largeRow(hash).key.length);
    }
    // etcd refuses a put inside a range that the same transaction deletes.
    await writer.flush();
  }
  for (const [key, value] of writes) await writeRow(context, writer, key, value);
  await writer.flush();
  await writer.send([
    put(keys.checkpoint, String(number)),
    remove(keys.entries(0, number)),
    remove(keys.chunksUpTo(number)),
  ]);
}

async function writeRow(
  { keys }: Context,
  writer: FencedWriter,
  rowKey: string,
  value: Uint8Array | undefined,
): Promise<void> {
  const key = keys.row(rowKey);
  if (value && key.length + value.length <= LARGE_ROW_BYTES)
    return await writer.add(put(key, value), key.length + value.length);
  if (key.length <= LARGE_ROW_BYTES) await writer.add(remove(key), key.length);
  if (!value) return;
  const whole = toBinary(WriteSchema, create(WriteSchema, { key: rowKey, value }));
  const { bytes } = writer.limits;
  for (let position = 0; position * bytes < whole.length; position++) {
    const [partKey, part] = [
      keys.largeRowPart(hashOf(rowKey), position),
      whole.subarray(position * bytes, (position + 1) * bytes),
    ];
    await writer.add(put(partKey, part), partKey.length + part.length);
  }
}

/** Sends operations in transactions that fit the limits, and only while the term lasts. */
class FencedWriter {
  #operations: Operation[] = [];
  #bytes = 0;

  constructor(
    private readonly context: Context,
    private readonly term: string,
    readonly limits: Limits,
  ) {}

  async add(operation: Operation, bytes: number): Promise<void> {
    const size = bytes + OPERATION_OVERHEAD_BYTES;
    if (this.#operations.length === this.limits.operations || this.#bytes + size > this.limits.bytes)
      await this.flush();
    this.#operations.push(operation);
    this.#bytes += size;
  }

  async flush(): Promise<void> {
    if (this.#operations.length > 0) await this.send(this.#operations);
    [this.#operations, this.#bytes] = [[], 0];
  }

  async send(success: Operation[]): Promise<void> {
    const { etcd, keys, signal } = this.context;
    signal.throwIfAborted();
    const compare = [holds(keys.fence, Buffer.from(this.term))];
    if (!(await etcd.call(KV.method.txn, { compare, success }, { timeoutMs: 30_000 })).succeeded)
      throw new NotApplied('the term has ended');
  }
}

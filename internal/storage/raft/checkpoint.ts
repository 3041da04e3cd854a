import { create, toBinary } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { NotApplied } from '../backend.js';
import type { Context } from './context.js';
import { FencedWriter, isFenceOf } from './fenced-writer.js';
import { get, hashOf, put, remove, SHARDS, textOf } from './keys.js';
import { readNetEffect } from './log.js';
import { LARGE_ROW_BYTES, ROWS_PER_PAGE } from './rows.js';

/**
 * Moves the log, up to batch `number`, into the rows. That takes many transactions, and may stop half way: until the
 * last of them, whoever loads lays the log over the rows, and so sees none of the others.
 */
export async function checkpoint(context: Context, term: string, number: number): Promise<void> {
  const { etcd, keys } = context;
  const { header, results } = await etcd.call(KV.method.txn, { success: [keys.checkpoint, keys.fence].map(get) });
  const [stored, fence = ''] = results.map(({ range }) => textOf(range?.pairs[0]?.value));
  const [previous, revision] = [Number(stored), header?.revision ?? 0n];
  if (!isFenceOf(term, fence)) throw new NotApplied('the term has ended');
  if (previous >= number) return;
  const { replaces, writes } = await readNetEffect(context, previous, number, revision);
  const writer = new FencedWriter(context, term, fence, await context.limits());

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

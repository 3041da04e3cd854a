import { create, toBinary } from '@bufbuild/protobuf';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { NotApplied } from '../backend.js';
import type { LogCheckpoint } from '../replicated/log.js';
import type { Context } from './context.js';
import { FencedWriter, isFenceOf } from './fenced-writer.js';
import { get, hashOf, put, remove, SHARDS, textOf } from './keys.js';
import { LARGE_ROW_BYTES, ROWS_PER_PAGE } from './rows.js';

/**
 * Applies a checkpoint to the rows. That takes many transactions, and may stop half way. Until the last of them has
 * moved the key `checkpoint`, a server that loads takes all the rows that they change from the log instead.
 */
export async function writeCheckpoint(context: Context, checkpoint: LogCheckpoint, signal: AbortSignal): Promise<void> {
  const { etcd, keys } = context;
  const { term, previous, number, replaces, writes } = checkpoint;
  const { header, results } = await etcd.call(KV.method.txn, { success: [keys.checkpoint, keys.fence].map(get) });
  const [stored, fence = ''] = results.map(({ range }) => textOf(range?.pairs[0]?.value));
  const revision = header?.revision ?? 0n;
  if (!isFenceOf(term, fence)) throw new NotApplied('the term has ended');
  if (Number(stored) !== previous) return;
  const writer = new FencedWriter(context, term, fence, await context.limits(), signal);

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

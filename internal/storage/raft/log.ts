// The log of batches: how they are encoded, and read back.
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import {
  BatchSchema,
  type Entry,
  EntrySchema,
  ReceiptSchema,
  TransactionSchema,
  WriteSchema,
} from '../../../gen/praetor/raft/v1/log_pb.js';
import { Pacer } from '../../lib/async/pacer.js';
import type { Batch, RowWrite, StoredTransaction } from '../backend.js';
import { InconsistentState } from '../load.js';
import type { Context } from './context.js';

const ENTRIES_PER_PAGE = 64;
const CHUNKS_PER_PAGE = 8;
/** A large transaction is encoded in pieces of about this size, so that no one step takes long. */
const PIECE_BYTES = 2 ** 20;

/** Pieces of one transaction follow each other with the same index. */
export async function encodeBatch(batch: Batch): Promise<Buffer> {
  // Written field by field: making a message of every row first would double the cost of a commit.
  const writer = new BinaryWriter();
  const pieces: Uint8Array[] = [];
  const open = (index: number): void => {
    writer.tag(BatchSchema.field.transactions.number, WireType.LengthDelimited).fork();
    writer.tag(TransactionSchema.field.index.number, WireType.Bit64).double(index);
  };
  let size = 0;
  for (const { index, writes, replaces, receipt } of batch) {
    open(index);
    if (replaces) writer.tag(TransactionSchema.field.replaces.number, WireType.Varint).bool(true);
    if (receipt) {
      const encoded = toBinary(ReceiptSchema, create(ReceiptSchema, receipt));
      writer.tag(TransactionSchema.field.receipt.number, WireType.LengthDelimited).bytes(encoded);
    }
    for (const { key, value } of writes) {
      if (size > PIECE_BYTES) {
        pieces.push(writer.join().finish());
        size = 0;
        await new Promise(setImmediate);
        open(index);
      }
      writer.tag(TransactionSchema.field.writes.number, WireType.LengthDelimited).fork();
      writer.tag(WriteSchema.field.key.number, WireType.LengthDelimited).string(key);
      if (value) writer.tag(WriteSchema.field.value.number, WireType.LengthDelimited).bytes(value);
      writer.join();
      size += key.length + (value?.length ?? 0);
    }
    writer.join();
  }
  return Buffer.concat([...pieces, writer.finish()]);
}

/** The batch of an entry, with its staged chunks as they were at `revision`. */
export async function readBatch({ etcd, keys }: Context, entry: Entry, revision: bigint): Promise<Batch> {
  if (entry.stagedChunks === 0) return await decodeBatch(entry.tail);
  const chunks: Uint8Array[] = [];
  for await (const page of etcd.pages(keys.chunksOf(entry.number, entry.batchId), revision, CHUNKS_PER_PAGE)) {
    chunks.push(...page.map(({ value }) => value));
  }
  if (chunks.length !== entry.stagedChunks) throw new Error(`batch ${entry.number} lacks some of its chunks`);
  return await decodeBatch(Buffer.concat([...chunks, entry.tail]));
}

async function decodeBatch(bytes: Uint8Array): Promise<Batch> {
  const reader = new BinaryReader(bytes);
  const batch: (StoredTransaction & { writes: RowWrite[] })[] = [];
  let pauseAt = PIECE_BYTES;
  while (reader.pos < reader.len) {
    reader.tag();
    const { index, writes, replaces, receipt } = fromBinary(TransactionSchema, reader.bytes());
    if (batch.at(-1)?.index !== index) batch.push({ index, writes: [], replaces, receipt });
    for (const { key, value } of writes) batch.at(-1)?.writes.push({ key, value });
    if (reader.pos < pauseAt) continue;
    pauseAt = reader.pos + PIECE_BYTES;
    await new Promise(setImmediate);
  }
  return batch;
}

/** What a stretch of the log comes to. */
export interface NetEffect {
  /** All rows from before it are gone. */
  readonly replaces: boolean;
  readonly writes: Map<string, Uint8Array | undefined>;
}

export async function readNetEffect(
  context: Context,
  after: number,
  upTo: number,
  revision: bigint,
): Promise<NetEffect> {
  const writes: NetEffect['writes'] = new Map();
  const pacer = new Pacer();
  let [replaces, number] = [false, after];
  for await (const page of context.etcd.pages(context.keys.entries(after, upTo), revision, ENTRIES_PER_PAGE)) {
    for (const entry of page.map(({ value }) => fromBinary(EntrySchema, value))) {
      if (entry.number !== ++number) throw new InconsistentState(`batch ${number} is missing from the log`);
      for (const transaction of await readBatch(context, entry, revision)) {
        if (transaction.replaces) writes.clear();
        replaces ||= transaction.replaces === true;
        for (const { key, value } of transaction.writes) {
          writes.set(key, value);
          if (pacer.due()) await pacer.pause();
        }
      }
    }
  }
  if (number !== upTo) throw new InconsistentState(`batch ${number + 1} is missing from the log`);
  return { replaces, writes };
}

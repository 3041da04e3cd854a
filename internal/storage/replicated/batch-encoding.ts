// The `data` of a log entry is a praetor.raft.v1.Batch.
import { create, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { BatchSchema, ReceiptSchema, TransactionSchema, WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { concatInSlices } from '../../lib/async/concat.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { Batch, RowWrite, StoredTransaction } from '../backend.js';

/** A large transaction is encoded in pieces of about this size, so that no one step takes long. */
const PIECE_BYTES = 2 ** 17;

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
  return await concatInSlices([...pieces, writer.finish()]);
}

export async function decodeBatch(bytes: Uint8Array): Promise<Batch> {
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

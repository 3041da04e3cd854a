// The `data` of a log entry is a praetor.raft.v1.Batch.
import { create, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { BatchSchema, ReceiptSchema, TransactionSchema, WriteSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { concatInSlices } from '../../lib/async/concat.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { Batch, RowWrite, StoredTransaction } from '../backend.js';

/** A large transaction is encoded in pieces of about this size, so that no one step takes long. */
const PIECE_BYTES = 2 ** 17;

type Decoded = StoredTransaction & { writes: RowWrite[] };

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
  const batch: Decoded[] = [];
  let pauseAt = PIECE_BYTES;
  while (reader.pos < reader.len) {
    reader.tag();
    const piece = decodeTransaction(reader);
    const last = batch.at(-1);
    if (last?.index !== piece.index) batch.push(piece);
    else for (const write of piece.writes) last.writes.push(write);
    if (reader.pos < pauseAt) continue;
    pauseAt = reader.pos + PIECE_BYTES;
    await new Promise(setImmediate);
  }
  return batch;
}

// Every follower does this for every write, so it too goes field by field, and makes no messages.
function decodeTransaction(reader: BinaryReader): Decoded {
  const { field } = TransactionSchema;
  const writes: RowWrite[] = [];
  let [index, replaces] = [0, false];
  let receipt: Decoded['receipt'];
  for (const end = endOfMessage(reader); reader.pos < end; ) {
    const [number, wireType] = reader.tag();
    if (number === field.writes.number) writes.push(decodeWrite(reader));
    else if (number === field.index.number) index = reader.double();
    else if (number === field.replaces.number) replaces = reader.bool();
    else if (number === field.receipt.number) receipt = fromBinary(ReceiptSchema, reader.bytes());
    else reader.skip(wireType, number);
  }
  return { index, writes, replaces, receipt };
}

function decodeWrite(reader: BinaryReader): RowWrite {
  const { field } = WriteSchema;
  let key = '';
  let value: Uint8Array | undefined;
  for (const end = endOfMessage(reader); reader.pos < end; ) {
    const [number, wireType] = reader.tag();
    if (number === field.key.number) key = reader.string(true);
    else if (number === field.value.number) value = reader.bytes();
    else reader.skip(wireType, number);
  }
  return { key, value };
}

function endOfMessage(reader: BinaryReader): number {
  const end = reader.uint32() + reader.pos;
  if (end > reader.len) throw new RangeError('a batch is cut short');
  return end;
}

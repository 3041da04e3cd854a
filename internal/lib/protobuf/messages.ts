import {
  create,
  type DescMessage,
  type Message,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from '@bufbuild/protobuf';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { fromBinary } from './decode.js';

const MAX_FIELDS = 500_000;
/** A field that holds a message counts as this many. */
const MESSAGE_WEIGHT = 8;
/** The field of a map's entry that holds its value. */
const MAP_VALUE = 2;

interface Counted {
  readonly number: number;
  readonly fieldKind?: string;
  readonly message: DescMessage | undefined;
}

export function encodeMessage<S extends DescMessage>(schema: S, init: MessageInitShape<S>): Buffer {
  const { buffer, byteOffset, byteLength } = toBinary(schema, create(schema, init));
  return Buffer.from(buffer, byteOffset, byteLength);
}

/** The encoding of each shared message, once it has been needed. */
const shared = new WeakMap<Message, Uint8Array | undefined>();

/** Marks a message that many callers get, and that nobody changes, so that `encodeShared` encodes it only once. */
export function share<M extends Message>(message: M): M {
  shared.set(message, undefined);
  return message;
}

export function encodeShared<S extends DescMessage>(schema: S, message: MessageShape<S>): Uint8Array {
  if (!shared.has(message)) return toBinary(schema, message);
  const bytes = shared.get(message) ?? toBinary(schema, message);
  shared.set(message, bytes);
  return bytes;
}

/**
 * Decodes an untrusted message, with a limit on its fields. Two bytes can encode a whole object, so a limit on bytes
 * does not limit memory.
 */
export function decodeMessage<S extends DescMessage>(
  schema: S,
  bytes: Uint8Array,
  maxFields = MAX_FIELDS,
): MessageShape<S> {
  const mayExceed = (bytes.length / 2) * MESSAGE_WEIGHT > maxFields;
  if (mayExceed && fieldsLeft(schema.fields, bytes, maxFields) < 0)
    throw new Error(`it has more than ${maxFields} fields`);
  return fromBinary(schema, bytes);
}

/** Counts down from `allowed`, and stops below zero. */
function fieldsLeft(fields: readonly Counted[], bytes: Uint8Array, allowed: number): number {
  const reader = new BinaryReader(bytes);
  let left = allowed;
  while (reader.pos < reader.len && left >= 0) {
    const [number, wireType] = reader.tag();
    const field = fields.find((each) => each.number === number);
    if (field?.message && wireType === WireType.LengthDelimited) {
      const inner = field.fieldKind === 'map' ? [{ number: MAP_VALUE, message: field.message }] : field.message.fields;
      left = fieldsLeft(inner, reader.bytes(), left - MESSAGE_WEIGHT);
    } else {
      reader.skip(wireType, number);
      left--;
    }
  }
  return left;
}

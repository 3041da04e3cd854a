import {
  create,
  type DescMessage,
  type Message,
  type MessageShape,
  mergeFromBinary,
  toBinary,
} from '@bufbuild/protobuf';
import { BinaryReader } from '@bufbuild/protobuf/wire';
import type { Steps } from '../async/steps.js';
import { READ_OPTIONS } from './decode.js';

const ITEMS_PER_STEP = 32;
const LONG_ITEMS = 256;
const BYTES_PER_STEP = 8 * 1024;

/** `toBinary`, with a long list encoded a few items at a time. A parser joins the parts, as it does any concatenated messages. */
export function* encodingInSteps(schema: DescMessage, message: Message): Steps<Uint8Array> {
  const rest: Message & Record<string, unknown> = { ...message };
  const parts: Uint8Array[] = [];
  for (const { localName } of schema.fields) {
    const items = rest[localName];
    if (!Array.isArray(items) || items.length < LONG_ITEMS) continue;
    rest[localName] = [];
    for (let start = 0; start < items.length; start += ITEMS_PER_STEP) {
      parts.push(toBinary(schema, create(schema, { [localName]: items.slice(start, start + ITEMS_PER_STEP) })));
      yield;
    }
  }
  const first = toBinary(schema, rest);
  return parts.length === 0 ? first : Buffer.concat([first, ...parts]);
}

/** `fromBinary`, a few of the message's fields or list items at a time. */
export function* decodingInSteps<S extends DescMessage>(schema: S, bytes: Uint8Array): Steps<MessageShape<S>> {
  const [message, reader] = [create(schema), new BinaryReader(bytes)];
  for (let start = 0; start < bytes.length; start = reader.pos) {
    if (start > 0) yield;
    do {
      const [number, wireType] = reader.tag();
      reader.skip(wireType, number);
    } while (reader.pos < bytes.length && reader.pos - start < BYTES_PER_STEP);
    mergeFromBinary(schema, message, bytes.subarray(start, reader.pos), READ_OPTIONS);
  }
  return message;
}

import { create, type DescMessage, type Message, toBinary } from '@bufbuild/protobuf';
import type { Steps } from '../async/steps.js';

const ITEMS_PER_STEP = 32;
const LONG_ITEMS = 256;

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

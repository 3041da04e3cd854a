import { Decoder } from '@msgpack/msgpack';
import { invalid } from '../../lib/errors.js';
import type { Json } from '../../lib/json/exact.js';

const MAX_FRAME_BYTES = 64 * 1024;
/** The decoder is fed this much at a time, and its bounds are checked in between. */
const SLICE_BYTES = 4096;
const MAX_DEPTH = 8;
/** The library makes room for a list as soon as it has read its length. */
const MAX_ITEMS = 256;

/** The MsgPack values of a stream, however that is cut up. It throws at one that is malformed or too large. */
export async function* framesOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Json> {
  const decoder = new Decoder({ maxArrayLength: MAX_ITEMS, maxMapLength: MAX_ITEMS, useBigInt64: true });
  let unparsed = 0;
  async function* bounded(): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      for (let start = 0; start < chunk.length; start += SLICE_BYTES) {
        const part = chunk.subarray(start, start + SLICE_BYTES);
        unparsed += part.length;
        if (unparsed > MAX_FRAME_BYTES) throw invalid(`a frame is at most ${MAX_FRAME_BYTES} bytes`);
        yield part;
        // The library does not limit nesting, and keeps memory allocated for every list that is still open.
        checkDepth(Reflect.get(decoder, 'stack').length - 1);
      }
    }
  }
  for await (const value of decoder.decodeStream(bounded())) {
    unparsed = 0;
    yield asJson(value, 0);
  }
}

function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH) throw invalid(`a frame is nested at most ${MAX_DEPTH} deep`);
}

// Older libraries write a string as bytes.
function asJson(value: unknown, depth: number): Json {
  checkDepth(depth);
  if (value instanceof Uint8Array) return Buffer.from(value).toString();
  if (Array.isArray(value)) return value.map((item) => asJson(item, depth + 1));
  if (typeof value !== 'object' || value === null) return value as Json;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, asJson(item, depth + 1)]));
}

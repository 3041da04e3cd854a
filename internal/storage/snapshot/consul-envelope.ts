// Wraps a snapshot so that Consul's CLI verifies it. docs/storage.md has the format.
import { decodeMultiStream, encode } from '@msgpack/msgpack';
import { invalid } from '../../lib/errors.js';
import { readArchive, writeArchive } from './archive.js';

/** Raft knows no such version, so a Consul server refuses the file before it touches its own state. */
const ENVELOPE_VERSION = 1000;
/** Consul has no record of this type. */
const RECORD_TYPE = 127;
const MAX_PIECE_BYTES = 2 ** 20;

/** A tar file gives each size first, so the whole snapshot is held in memory. */
export async function* inConsulEnvelope(
  file: AsyncIterable<Uint8Array>,
  index: number,
  now: Date,
): AsyncGenerator<Uint8Array> {
  const state = [encode({ LastIndex: index })];
  for await (const chunk of file)
    for (let start = 0; start < chunk.length; start += MAX_PIECE_BYTES)
      state.push(Uint8Array.of(RECORD_TYPE), encode(chunk.subarray(start, start + MAX_PIECE_BYTES)).slice());
  const Size = state.reduce((sum, { length }) => sum + length, 0);
  yield* writeArchive(
    { Version: ENVELOPE_VERSION, ID: `praetor-${index}-${now.getTime()}`, Index: index, Term: 1, Size },
    state,
    now,
  );
}

export async function* outOfConsulEnvelope(archive: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  async function* state(): AsyncGenerator<Uint8Array> {
    for await (const part of readArchive(archive)) {
      if ('state' in part) yield part.state;
      else if ((part.meta as { Version?: unknown } | null)?.Version !== ENVELOPE_VERSION)
        throw invalid('this archive has a version that neither Consul nor this Praetor writes');
    }
  }
  const limits = {
    maxBinLength: MAX_PIECE_BYTES,
    maxStrLength: 64,
    maxArrayLength: 0,
    maxMapLength: 1,
    maxExtLength: 0,
  };
  let position = 0;
  for await (const value of decodeMultiStream<undefined>(state(), limits)) {
    const isPiece = position > 0 && position % 2 === 0;
    if (position > 0 && (isPiece ? !(value instanceof Uint8Array) || value.length === 0 : value !== RECORD_TYPE))
      throw new Error('its state.bin has a record of another kind');
    if (isPiece) yield Buffer.from(value as Uint8Array);
    position++;
  }
}

import { invalid, quote } from '../errors.js';

export const MAX_UINT64 = 2n ** 64n - 1n;

/** Parses decimal digits exactly. */
export function parseUint64(text: string): bigint {
  const value = /^0*\d{1,20}$/.test(text) ? BigInt(text) : undefined;
  if (value === undefined || value > MAX_UINT64) throw invalid(`${quote(text)} is not an unsigned 64-bit integer`);
  return value;
}

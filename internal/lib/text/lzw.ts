const CLEAR = 256;
const END = 257;
const WIDEST = 12;

/** Unpacks LZW as GIF uses it: 8-bit literals, and codes of 9 to 12 bits with the least significant bit first. */
export function unpackLzw(packed: Uint8Array, maxBytes: number): Buffer {
  const output = Buffer.allocUnsafe(maxBytes);
  /** Each entry of the table is a stretch of the output. */
  let table: (readonly [start: number, length: number])[] = [];
  let previous: (typeof table)[number] | undefined;
  let [size, bits, held] = [0, 0, 0];
  for (const byte of packed) {
    held |= byte << bits;
    bits += 8;
    const width = Math.min(WIDEST, 32 - Math.clz32(END + 1 + table.length));
    if (bits < width) continue;
    const code = held & (2 ** width - 1);
    [held, bits] = [held >>> width, bits - width];
    if (code === END) return output.subarray(0, size);
    if (code === CLEAR) {
      [table, previous] = [[], undefined];
      continue;
    }
    // The new entry is the last stretch and one more byte, which is the first that this code gives.
    if (previous && END + 1 + table.length < 2 ** WIDEST) table.push([previous[0], previous[1] + 1]);
    const [start, length] = code < CLEAR ? [size, 1] : (table[code - END - 1] ?? [size, 0]);
    if (length === 0) throw new Error('it has a code that is not defined');
    if (size + length > maxBytes) throw new Error(`it unpacks to more than ${maxBytes} bytes`);
    if (code < CLEAR) output[size] = code;
    else for (let at = 0; at < length; at++) output[size + at] = output[start + at] as number;
    previous = [size, length];
    size += length;
  }
  throw new Error('it is cut short');
}

const BYTES_PER_TURN = 2 ** 20;

/** As `Buffer.concat`, but it gives the event loop a turn after each megabyte or so. */
export async function concatInSlices(pieces: readonly Uint8Array[]): Promise<Buffer> {
  const whole = Buffer.allocUnsafe(pieces.reduce((sum, { length }) => sum + length, 0));
  let [offset, pausedAt] = [0, 0];
  for (const piece of pieces) {
    if (offset - pausedAt >= BYTES_PER_TURN) {
      pausedAt = offset;
      await new Promise(setImmediate);
    }
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

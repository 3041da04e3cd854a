import { createHash } from 'node:crypto';

/** A stand-in for Math.random that gives the same numbers for the same seed. */
export function seeded(seed) {
  let state = createHash('sha256').update(String(seed)).digest().readUInt32LE() || 1;
  const random = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  return Object.assign(random, { pick: (items) => items[Math.floor(random() * items.length)] });
}

import { randomFillSync } from 'node:crypto';
import { monotonicFactory } from 'ulid';

// The library asks for one random number per character. Drawing them in bulk keeps that off the write path.
const pool = new Uint8Array(4096);
let used = pool.length;

function random(): number {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  return (pool[used++] ?? 0) / 256;
}

export const newUlid: () => string = monotonicFactory(random);

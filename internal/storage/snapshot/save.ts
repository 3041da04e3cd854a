import { createReadStream, createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { syncDirectory } from '../../lib/files/durable-file.js';
import { readSnapshot } from './file.js';

/** Writes a snapshot's file, which appears only once it is whole, on disk, and has been read back. Resolves to its index. */
export async function saveSnapshot(bytes: AsyncIterable<Uint8Array>, path: string): Promise<number> {
  const unverified = `${path}.${process.pid}.unverified`;
  try {
    // It holds every secret.
    await pipeline(bytes, createWriteStream(unverified, { mode: 0o600, flush: true }));
    const { index } = await readSnapshot(createReadStream(unverified), () => {});
    await rename(unverified, path);
    await syncDirectory(dirname(path));
    return index;
  } finally {
    await rm(unverified, { force: true });
  }
}

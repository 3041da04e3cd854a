import { createReadStream, createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { syncDirectory } from '../../lib/files/durable-file.js';
import { readSnapshot } from './file.js';

/**
 * Writes a snapshot to a file, and resolves to its index. The file gets its name only after it is synced and verified.
 */
export async function saveSnapshot(bytes: AsyncIterable<Uint8Array>, path: string): Promise<number> {
  const unverified = `${path}.${process.pid}.unverified`;
  try {
    // Only the owner may read it, because a snapshot holds every secret.
    await pipeline(bytes, createWriteStream(unverified, { mode: 0o600, flush: true }));
    const { index } = await readSnapshot(createReadStream(unverified), () => {});
    await rename(unverified, path);
    await syncDirectory(dirname(path));
    return index;
  } finally {
    await rm(unverified, { force: true });
  }
}

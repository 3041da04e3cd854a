import type { FileHandle } from 'node:fs/promises';
import { createRequire } from 'node:module';

/** Takes a lock that lasts until the file is closed. The kernel drops it when the process ends, however it ends. */
export function tryLock(file: FileHandle): boolean {
  // Node.js has no call for it. The addon's version is pinned: 1.6.0 crashes Node.js 20 as it loads.
  const addon: { tryLock(fd: number): boolean } = createRequire(import.meta.url)('fs-native-extensions');
  return addon.tryLock(file.fd);
}

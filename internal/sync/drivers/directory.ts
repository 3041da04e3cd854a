// A task's working directory, which a daemon shares with any -once or -inspect that runs beside it.
import { type FileHandle, mkdir, open } from 'node:fs/promises';
import { join } from 'node:path';
import { readIfPresent } from '../../lib/files/durable-file.js';
import { tryLock } from '../../lib/files/file-lock.js';
import type { Json } from '../../lib/json/exact.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { dig } from '../vault.js';

const RETRY_MS = 100;

/** Waits until no other process uses it. The lock lasts until the file is closed. */
export async function lockDirectory(directory: string, signal: AbortSignal): Promise<FileHandle> {
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const file = await open(join(directory, '.sync.lock'), 'a', 0o600);
  try {
    while (!tryLock(file)) {
      await sleep(systemClock, RETRY_MS, signal);
      signal.throwIfAborted();
    }
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Where the state was at the last init, if that was in KV. */
export async function formerKvPath(directory: string): Promise<Json | undefined> {
  try {
    const record: Json = JSON.parse((await readIfPresent(join(directory, '.terraform', 'terraform.tfstate'))) ?? '{}');
    return dig(record, ['backend', 'type']) === 'consul' ? dig(record, ['backend', 'config', 'path']) : undefined;
  } catch {
    // Terraform will say what is wrong with the file.
    return undefined;
  }
}

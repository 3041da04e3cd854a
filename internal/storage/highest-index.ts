// The highest index that a server on an outside store has had. With it, the server notices after a restart that the
// store has gone back in time meanwhile.
import { join } from 'node:path';
import { failureLogger, repeat } from '../lib/async/repeat.js';
import { shared } from '../lib/async/serial.js';
import { readIfPresent, writeDurably } from '../lib/files/durable-file.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { DataDirectory } from './data-directory.js';
import type { Storage } from './storage.js';

const SAVE_MS = 1000;

/** Call it before the storage is opened. It resolves to a function that saves the index once more, and stops. */
export async function keepHighestIndex(
  storage: Storage,
  directory: DataDirectory,
  log: Logger,
): Promise<() => Promise<void>> {
  const path = join(directory.path, 'highest-index');
  const text = (await readIfPresent(path)) ?? '0';
  if (!/^\d{1,15}\n?$/.test(text))
    log.warn(
      { file: path },
      'the file is damaged, so a store that has gone back in time since the last run will not be noticed',
    );
  else storage.highestIndexBefore = Number(text);
  let saved = storage.highestIndexBefore;
  const save = shared(async () => {
    const { index } = storage.store.state;
    if (!storage.isLoaded || index <= saved) return;
    await writeDurably(path, `${index}\n`);
    saved = index;
  });
  const [stopping, logFailure] = [new AbortController(), failureLogger(log, 'warn', `${path} cannot be written`)];
  void repeat(SAVE_MS, stopping.signal, save, logFailure);
  return () => {
    stopping.abort();
    return save().catch(logFailure);
  };
}

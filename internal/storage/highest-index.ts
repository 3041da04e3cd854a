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

/**
 * Call it before the storage is opened. `place` tells apart the clusters that share a store, such as by their schema. It
 * resolves to a function that saves the index once more, and stops.
 */
export async function keepHighestIndex(
  storage: Storage,
  directory: DataDirectory,
  place: string,
  log: Logger,
): Promise<() => Promise<void>> {
  const path = join(directory.path, 'highest-index');
  const [, index, savedPlace = place] = /^(\d{1,15})(?: (.*))?\n?$/.exec((await readIfPresent(path)) ?? '0') ?? [];
  if (index === undefined)
    log.warn(
      { file: path },
      'the file is damaged, so a store that has gone back in time since the last run will not be noticed',
    );
  else if (savedPlace === place) storage.highestIndexBefore = Number(index);
  else log.warn({ before: savedPlace, now: place }, "this server now uses another cluster's schema or prefix");
  let saved = storage.highestIndexBefore;
  const save = shared(async () => {
    const { index } = storage.store.state;
    if (!storage.isLoaded || index <= saved) return;
    await writeDurably(path, `${index} ${place}\n`);
    saved = index;
  });
  const [stopping, logFailure] = [new AbortController(), failureLogger(log, 'warn', `${path} cannot be written`)];
  void repeat(SAVE_MS, stopping.signal, save, logFailure);
  return () => {
    stopping.abort();
    return save().catch(logFailure);
  };
}

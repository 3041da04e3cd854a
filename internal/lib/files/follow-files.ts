import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { sleep, systemClock } from '../time/clock.js';

const POLL_MS = 500;

/**
 * Calls back once some files, or the files directly in some directories, have changed and then stayed as they are for a
 * moment. It returns a function that stops it.
 *
 * It polls, because the kernel's notifications miss a file that is replaced through a symbolic link, as Kubernetes
 * does it, and any change on a network file system.
 */
export function followFiles(paths: () => readonly string[], changed: () => Promise<unknown>): () => Promise<void> {
  const stopping = new AbortController();
  const follow = async (): Promise<void> => {
    const first = await statesOf(paths());
    // The caller read the files at some time since this process began, so any later change may be news to it.
    let reported = first.some(({ changedAt }) => changedAt >= performance.timeOrigin) ? '' : stampOf(first);
    for (let previous = reported; ; ) {
      await sleep(systemClock, POLL_MS, stopping.signal);
      const current = stampOf(await statesOf(paths()));
      if (stopping.signal.aborted) return;
      if (current === previous && current !== reported) {
        reported = current;
        await changed();
      }
      previous = current;
    }
  };
  const following = follow();
  return () => {
    stopping.abort();
    return following;
  };
}

interface FileState {
  readonly stamp: string;
  readonly changedAt: number;
}

function stampOf(states: readonly FileState[]): string {
  return states.map(({ stamp }) => stamp).join('\n');
}

/** A file that is absent has no state. */
async function statesOf(paths: readonly string[], entersDirectories = true): Promise<FileState[]> {
  const statesAt = async (path: string): Promise<FileState[]> => {
    const found = await stat(path);
    const changedAt = found.ctimeMs;
    if (!found.isDirectory()) return [{ stamp: `${path} ${found.ino} ${found.size} ${changedAt}`, changedAt }];
    if (!entersDirectories) return [];
    const inside = (await readdir(path)).sort().map((name) => join(path, name));
    return [{ stamp: path, changedAt }, ...(await statesOf(inside, false))];
  };
  return (await Promise.all(paths.map((path) => statesAt(path).catch(() => [])))).flat();
}

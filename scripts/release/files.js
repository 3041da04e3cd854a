import { chmodSync, cpSync, lstatSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

/** The full paths of everything below a folder, in order. */
function pathsIn(folder) {
  return readdirSync(folder, { recursive: true })
    .sort()
    .map((path) => join(folder, path));
}

export const filesIn = (folder) => pathsIn(folder).filter((path) => lstatSync(path).isFile());

/** Copies a file, and makes the folders that lead to it. */
export function install(from, to, mode = 0o644) {
  cpSync(from, to, { dereference: true });
  chmodSync(to, mode);
}

/** Makes everything readable by all and writable by its owner alone, whatever the builder's umask was. */
export function normalizeModes(folder) {
  for (const path of [folder, ...pathsIn(folder)]) {
    const entry = lstatSync(path);
    if (!entry.isSymbolicLink()) chmodSync(path, entry.isDirectory() || entry.mode & 0o100 ? 0o755 : 0o644);
  }
}

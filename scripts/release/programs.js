// Finding and running the build machine's programs.
import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { ReleaseError } from './error.js';

/** Returns what the program printed. If it fails, the error includes its output. */
export function run(program, args, options = {}) {
  const { status, signal, error, stdout, stderr } = spawnSync(program, args, {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
    ...options,
  });
  if (error) throw new ReleaseError(`${program} could not be run: ${error.message}`);
  if (status !== 0)
    throw new ReleaseError(
      `"${[program, ...args].join(' ')}" ended with ${signal ?? `exit code ${status}`}:\n${stdout}${stderr}`.trim(),
    );
  return stdout;
}

/** The real path of a program on PATH, or undefined. */
export function findOnPath(name) {
  const found = (process.env.PATH ?? '')
    .split(delimiter)
    // npm puts this folder first, and the tests may have fetched an etcd into it.
    .filter((folder) => !folder.endsWith('/node_modules/.bin'))
    .map((folder) => join(folder, name))
    .find(existsSync);
  return found && realpathSync(found);
}

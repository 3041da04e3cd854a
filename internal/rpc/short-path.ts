// Short names for a folder whose own path does not suit Unix sockets.
import { existsSync } from 'node:fs';
import { lstat, lutimes, mkdtemp, open, readdir, readlink, rm, rmdir, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { messageOf, PraetorError } from '../lib/errors.js';

/** The kernel's limit on a socket's path, less room for the longest name of a socket in the folder. */
const LONGEST_PATH = 100 - 44;
const FOLDER_PREFIX = 'praetor-run-';
const LINK = 'run';
/** Cleaners of temporary folders delete what has not been touched for days. */
const TOUCH_MS = 3_600_000;

export interface ShortPath {
  readonly path: string;
  release(): Promise<void>;
}

/** Where a short name can be made. */
export interface ShortPathRoots {
  /** The folder of this process's file descriptors. Only Linux has it. */
  readonly descriptors: string;
  /** In order of preference. */
  readonly temporary: readonly string[];
}

/** The caller must be the only user of `folder`. macOS's own temporary folder is too long, which leaves /tmp. */
export async function shortPathTo(
  folder: string,
  roots: ShortPathRoots = { descriptors: '/proc/self/fd', temporary: [tmpdir(), '/tmp'] },
): Promise<ShortPath> {
  if (suitsSockets(folder)) return { path: folder, release: async () => {} };
  // A descriptor comes first: it needs no writable folder, and leaves nothing behind after a crash.
  const handle = await open(folder, 'r');
  const path = `${roots.descriptors}/${handle.fd}`;
  if (existsSync(`${path}/.`)) return { path, release: () => handle.close() };
  await handle.close();

  let reason = 'its path is too long as well';
  for (const root of roots.temporary.filter((each) => suitsSockets(join(each, `${FOLDER_PREFIX}XXXXXX`, LINK)))) {
    try {
      return await linkUnder(root, resolve(folder));
    } catch (error) {
      reason = messageOf(error);
    }
  }
  throw new PraetorError(
    'failed_precondition',
    `the path ${folder} does not suit Unix sockets, and the temporary folder cannot hold a link to it (${reason}): ` +
      'set TMPDIR to a short path that can be written',
  );
}

function suitsSockets(path: string): boolean {
  return Buffer.byteLength(path) <= LONGEST_PATH;
}

/** The link is inside a new folder of mode 0700, so that no other user can replace it. */
async function linkUnder(root: string, target: string): Promise<ShortPath> {
  await removeStaleLinks(root, target);
  const holder = await mkdtemp(join(root, FOLDER_PREFIX));
  const path = join(holder, LINK);
  await symlink(target, path);
  const touch = (): void => {
    for (const each of [holder, path]) lutimes(each, new Date(), new Date()).catch(() => {});
  };
  const timer = setInterval(touch, TOUCH_MS).unref();
  return {
    path,
    release() {
      clearInterval(timer);
      return removeLink(holder);
    },
  };
}

/** Removes what this user's crashed servers left: the links to `target`, and those to folders that are gone. */
async function removeStaleLinks(root: string, target: string): Promise<void> {
  for (const name of (await readdir(root)).filter((each) => each.startsWith(FOLDER_PREFIX))) {
    const holder = join(root, name);
    const stats = await lstat(holder).catch(() => undefined);
    if (!stats?.isDirectory() || stats.uid !== process.getuid?.()) continue;
    const linked = await readlink(join(holder, LINK)).catch(() => undefined);
    if (linked !== undefined && (linked === target || !existsSync(linked))) await removeLink(holder);
  }
}

async function removeLink(holder: string): Promise<void> {
  await rm(join(holder, LINK), { force: true });
  await rmdir(holder).catch(() => {});
}

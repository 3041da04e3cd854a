// The releases that this code must stay compatible with, and where their builds are kept.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { inRepository } from '../support/repository.js';

/** Each release, with the major version of Node.js that it runs on. Add a line with every release. */
export const RELEASES = [{ version: '0.1.0', commit: '6311004804ce0e297d4e1352c7dbf498f803a857', nodeMajor: 20 }];

// It lies outside the repository, where a release cannot pick up a package from the present node_modules.
const CACHE = process.env.PRAETOR_RELEASES_DIR || join(homedir(), '.cache', 'praetor', 'releases');

export const folderOf = ({ commit }) => resolve(CACHE, commit);

/** The full path of the Node.js that runs a release. */
export function runtimeOf({ version, nodeMajor }) {
  const program = process.env.PRAETOR_RELEASE_NODE || process.execPath;
  const [path, found] = JSON.parse(
    execFileSync(program, ['-p', 'JSON.stringify([process.execPath, process.versions.node])'], { encoding: 'utf8' }),
  );
  if (Number.parseInt(found, 10) === nodeMajor) return path;
  throw new Error(
    `release ${version} needs Node.js ${nodeMajor}, but ${path} is ${found}: set PRAETOR_RELEASE_NODE to one that is`,
  );
}

const buildIn = (root, node) => ({ root, node, command: [node, join(root, 'dist/cmd/praetor.js')] });

export const CURRENT = buildIn(inRepository(), process.execPath);

export function buildOf(release) {
  const root = folderOf(release);
  if (!existsSync(root)) throw new Error(`release ${release.version} is not in ${root}: run "npm run test:upgrade"`);
  return buildIn(root, runtimeOf(release));
}

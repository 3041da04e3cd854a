// Builds each release from git history, for the tests in test/upgrade. One that has been built is left as it is.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { inRepository } from '../dist/test/support/repository.js';
import { folderOf, RELEASES, runtimeOf } from '../dist/test/upgrade/releases.js';

const git = (...args) => spawnSync('git', args, { cwd: inRepository(), encoding: 'utf8' });

try {
  for (const release of RELEASES) {
    const node = runtimeOf(release);
    if (existsSync(folderOf(release))) continue;
    requireCommit(release.commit);
    console.log(`Building release ${release.version} in ${folderOf(release)}...`);
    build(release.commit, node, folderOf(release));
  }
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
}

function requireCommit(commit) {
  if (git('cat-file', '-e', `${commit}^{commit}`).status === 0) return;
  const isShallow = git('rev-parse', '--is-shallow-repository').stdout?.trim() === 'true';
  const advice = isShallow
    ? 'this clone is shallow. Run "git fetch --unshallow"'
    : 'this needs git, and a clone of the repository with its history';
  throw new Error(`the released commit ${commit} was not found: ${advice}`);
}

/** The folder appears only once the build is whole, so an interrupted build is never taken for a finished one. */
function build(commit, node, folder) {
  mkdirSync(dirname(folder), { recursive: true });
  const work = mkdtempSync(`${folder}.building-`);
  try {
    const [archive, tree, bin] = [join(work, 'source.tar'), join(work, 'tree'), join(work, 'bin')];
    for (const path of [tree, bin]) mkdirSync(path);
    execFileSync('git', ['archive', '--output', archive, commit], { cwd: inRepository() });
    execFileSync('tar', ['-xf', archive, '-C', tree]);
    // npm and the scripts that it runs take the first "node" on PATH. Its "prepare" script is the build.
    symlinkSync(node, join(bin, 'node'));
    const env = { ...process.env, PATH: `${bin}${delimiter}${process.env.PATH}` };
    execFileSync('npm', ['ci', '--include=dev', '--no-audit', '--no-fund'], { cwd: tree, env, stdio: 'inherit' });
    if (!existsSync(join(tree, 'dist/cmd/praetor.js'))) throw new Error(`"npm ci" did not build ${commit}`);
    renameSync(tree, folder);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

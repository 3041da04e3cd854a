// Builds the archive's top folder: the npm package, its dependencies, the runtime, etcd and the launcher.
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import semver from 'semver';
import { extract } from 'tar';
import { whyNotPortable } from './elf.js';
import { ReleaseError } from './error.js';
import { filesIn, install } from './files.js';
import { findOnPath, run } from './programs.js';
import { LOCKED_PACKAGES, MANIFEST, REPOSITORY } from './repository.js';

/** The RocksDB binding for Node.js 22.18 and later. Node.js 20 uses the one in dist/native. */
export const NEWER_BINDING = 'node_modules/@harperfast/rocksdb-js';

export function stage({ tree, work, runtime, etcd }) {
  if (!existsSync(join(REPOSITORY, 'dist/bundle'))) throw new ReleaseError('there is no build: run "npm run build"');
  unpackPackage(tree, work);
  install(runtime.path, join(tree, 'libexec/node'), 0o755);
  install(etcd.path, join(tree, 'libexec/etcd'), 0o755);
  install(join(REPOSITORY, 'deploy/launcher.sh'), join(tree, 'bin/praetor'), 0o755);
  for (const name of ['praetor.service', 'praetor.hcl'])
    install(join(REPOSITORY, 'deploy', name), join(tree, 'share', name));
  installDependencies(tree, work, runtime);
  removeUnusableAddons(tree);
  writeCodeCache(tree);
}

function npm(node, args, cwd) {
  const script = process.env.npm_execpath ?? findOnPath('npm');
  if (!script) throw new ReleaseError('there is no npm on PATH: use "npm run release"');
  return run(node, [script, ...args, '--ignore-scripts', '--no-update-notifier'], { cwd });
}

/** npm decides which files belong to the package, so that the archive and the npm package cannot differ. */
function unpackPackage(tree, work) {
  npm(process.execPath, ['pack', '--offline', REPOSITORY], work);
  mkdirSync(tree);
  extract({ file: join(work, `praetor-${MANIFEST.version}.tgz`), cwd: tree, strip: 1, sync: true });
}

/** npm runs under the packed runtime, because it leaves out an optional dependency that its own Node.js cannot run. */
function installDependencies(tree, work, runtime) {
  const project = join(work, 'project');
  // npm checks the lockfile against the packages that are folders of this repository, even if it then omits them.
  const local = Object.values(LOCKED_PACKAGES).flatMap(({ resolved = '' }) => resolved.match(/(?<=^file:).+/) ?? []);
  for (const path of ['package.json', 'package-lock.json', '.npmrc', ...local])
    cpSync(join(REPOSITORY, path), join(project, path), { recursive: true });
  const flags = ['--omit=dev', '--include=optional', '--no-bin-links', '--prefer-offline', '--no-audit', '--no-fund'];
  npm(runtime.path, ['ci', ...flags], project);
  renameSync(join(project, 'node_modules'), join(tree, 'node_modules'));

  // npm also leaves out an optional dependency that it could not download, and still reports success.
  for (const name of Object.keys(MANIFEST.optionalDependencies)) {
    const { engines } = LOCKED_PACKAGES[`node_modules/${name}`];
    if (semver.satisfies(runtime.version, engines?.node ?? '*') && !existsSync(join(tree, 'node_modules', name)))
      throw new ReleaseError(`npm did not install ${name}. Check that it can reach its registry, and try again`);
  }
}

/** Some packages carry an addon for every platform, and for the Bare runtime too. */
function removeUnusableAddons(tree) {
  const hasNewerBinding = existsSync(join(tree, NEWER_BINDING));
  for (const file of filesIn(tree).filter((path) => /\.(node|bare)$/.test(path))) {
    const isSuperseded = hasNewerBinding && file.startsWith(join(tree, 'dist/native/'));
    if (file.endsWith('.bare') || isSuperseded || whyNotPortable(file)) rmSync(file);
  }
  const folders = readdirSync(tree, { recursive: true, withFileTypes: true }).filter((entry) => entry.isDirectory());
  for (const path of folders
    .map(({ parentPath, name }) => join(parentPath, name))
    .sort()
    .reverse())
    if (readdirSync(path).length === 0) rmdirSync(path);
}

/** V8 accepts a code cache only from its own version, and under the same flags, so NODE_OPTIONS is not passed on. */
function writeCodeCache(tree) {
  const script = join(tree, 'scripts/warm-up.js');
  install(join(REPOSITORY, 'scripts/warm-up.js'), script);
  for (const purpose of ['agent', 'commands']) {
    rmSync(join(tree, `dist/bundle/${purpose}.v8`), { force: true });
    run(join(tree, 'libexec/node'), [script, purpose], { env: {}, timeout: 120_000, killSignal: 'SIGKILL' });
  }
  rmSync(join(tree, 'scripts'), { recursive: true });
}

// npm run release: writes an archive, a Debian package and their checksums. See docs/install.md.
import { createHash } from 'node:crypto';
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { create } from 'tar';
import { checkDebianTools, writeDebianPackage } from './release/debian-package.js';
import { ReleaseError } from './release/error.js';
import { chooseEtcd } from './release/etcd.js';
import { normalizeModes } from './release/files.js';
import { writeNotices } from './release/notices.js';
import { MANIFEST } from './release/repository.js';
import { chooseRuntime } from './release/runtime.js';
import { smokeTest } from './release/smoke-test.js';
import { stage } from './release/stage.js';

const USAGE = `Usage: npm run release -- [OPTION...]

  --node FILE          The Node.js executable to pack. By default, the one that runs this script
  --node-license FILE  Its LICENSE file. By default, the one that was installed with it
  --etcd FILE          The etcd executable to pack. By default, the one on PATH, or else Debian's
  --out FOLDER         Where to write. By default, release`;

try {
  const options = parseOptions();
  if (options.help) console.log(USAGE);
  else await release(options);
} catch (error) {
  if (!(error instanceof ReleaseError)) throw error;
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
}

function parseOptions() {
  const text = { type: 'string' };
  const options = { node: text, 'node-license': text, etcd: text, out: text, help: { type: 'boolean' } };
  try {
    return parseArgs({ options }).values;
  } catch (error) {
    throw new ReleaseError(`${error.message}\n\n${USAGE}`);
  }
}

async function release(options) {
  if (process.platform !== 'linux' || process.arch !== 'x64')
    throw new ReleaseError('a release is run before it is packed, so it must be built on Linux x64');
  checkDebianTools();
  const runtime = chooseRuntime(options.node, options['node-license']);
  const etcd = chooseEtcd(options.etcd);
  console.log(`Packing Node.js ${runtime.version} (${runtime.path}) and etcd ${etcd.version} (${etcd.path})`);

  const work = mkdtempSync(join(tmpdir(), 'praetor-release-'));
  process.on('exit', () => rmSync(work, { recursive: true, force: true }));
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

  const name = `praetor-${MANIFEST.version}-linux-x64`;
  const tree = join(work, name);
  stage({ tree, work, runtime, etcd });
  await writeNotices({ tree, runtime, etcd });
  normalizeModes(tree);
  await smokeTest({ tree, work });
  console.log('A packed server kept a key through SIGKILL, and two formed a cluster');

  const archive = `${tree}.tar.gz`;
  // `portable` leaves the builder's user out. It would also date folders to 1970, which GNU tar warns of.
  await create({ file: archive, cwd: work, gzip: true, portable: true, mtime: new Date() }, [name]);
  publish([archive, writeDebianPackage({ tree, work })], resolve(options.out ?? 'release'));
}

/** Copies the files into the folder, with their checksums in the format that `sha256sum --check` reads. */
function publish(files, folder) {
  mkdirSync(folder, { recursive: true });
  const lines = files.map((file) => {
    const target = join(folder, basename(file));
    copyFileSync(file, target);
    console.log(`Wrote ${target} (${(statSync(target).size / 1e6).toFixed(1)} MB)`);
    return `${createHash('sha256').update(readFileSync(target)).digest('hex')}  ${basename(file)}\n`;
  });
  const checksums = join(folder, `praetor-${MANIFEST.version}-SHA256SUMS`);
  writeFileSync(checksums, lines.join(''));
  console.log(`Wrote ${checksums}`);
}

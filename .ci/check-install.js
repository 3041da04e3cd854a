// Installs Praetor in the three ways that users do, under the Node.js that runs this: `node .ci/check-install.js`.
// Each must print no warning, compile nothing, and keep a key through SIGKILL. It needs the npm registry, and checks
// the last commit. With `--tarball FILE` it also installs a package that was packed under another Node.js, and
// with `--only-tarball` only that. `--no-clone` and `--no-git-url` each leave out one install from the source.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { parseArgs, promisify } from 'node:util';

const START_TIMEOUT_MS = 300_000;
const FREE_PORTS = ['http', 'grpc', 'dns', 'serf-lan', 'serf-wan', 'server'].map((name) => `-${name}-port=0`);

const EXPECTED = [
  // About the machine's own npm configuration.
  /Unknown (user|env) config/,
  // A recent npm lists the install scripts of a project's dependencies. docs/install.md explains these three.
  /^npm warn (install|allow)-scripts(\s*$| \d+ packages? ha| Run |\s+(praetor|protobufjs|msgpackr-extract)@)/,
];

const { values: options } = parseArgs({
  options: {
    tarball: { type: 'string' },
    'only-tarball': { type: 'boolean' },
    'no-clone': { type: 'boolean' },
    'no-git-url': { type: 'boolean' },
  },
});
const repository = fileURLToPath(new URL('..', import.meta.url));
const work = mkdtempSync(join(tmpdir(), 'praetor-install-'));
process.on('exit', () => rmSync(work, { recursive: true, force: true }));

// Any compile goes through one of these, which leave a mark and fail.
const compiled = join(work, 'compiled');
mkdirSync(join(work, 'bin'));
for (const name of ['make', 'cc', 'c++', 'gcc', 'g++', 'python', 'python3'])
  writeFileSync(join(work, 'bin', name), `#!/bin/sh\necho ${name} >>'${compiled}'\nexit 1\n`, { mode: 0o755 });
writeFileSync(compiled, '');
const env = { ...process.env, PATH: [join(work, 'bin'), dirname(process.execPath), process.env.PATH].join(delimiter) };

if (options.tarball) await checkPackage('a tarball', resolve(options.tarball));
else assert.ok(!options['only-tarball'] && !options['no-clone'], '--only-tarball and --no-clone need --tarball');
if (!options['only-tarball']) await checkSource();

async function checkSource() {
  const clone = join(work, 'clone');
  await run(work, 'git', 'clone', '--quiet', repository, clone);
  if (!options['no-clone']) await check('a fresh clone', clone, ['ci'], ['npm', 'start', '--']);
  if (!options.tarball) {
    await run(clone, 'npm', 'pack', '--ignore-scripts', `--pack-destination=${work}`);
    const { version } = JSON.parse(readFileSync(join(clone, 'package.json'), 'utf8'));
    await checkPackage('a tarball', join(work, `praetor-${version}.tgz`));
  }
  if (!options['no-git-url']) await checkPackage('a git URL', `git+${pathToFileURL(clone)}`);
}

async function checkPackage(what, source) {
  const project = mkdtempSync(join(work, 'project-'));
  writeFileSync(join(project, 'package.json'), '{}');
  const agent = ['node_modules/.bin/praetor', 'agent', '-server', '-bootstrap', '-data-dir=data'];
  await check(what, project, ['install', source], agent);
}

async function check(what, folder, install, agent) {
  const output = await run(folder, 'npm', ...install);
  const warnings = output
    .split('\n')
    .filter((line) => /^npm warn|warning:/i.test(line) && !EXPECTED.some((each) => each.test(line)));
  assert.deepEqual(warnings, [], `${what} installs with no warning`);
  assert.equal(readFileSync(compiled, 'utf8'), '', `${what} compiles nothing`);
  await withAgent(folder, agent, async (url) => {
    assert.equal(await (await fetch(`${url}/v1/kv/k`, { method: 'PUT', body: what })).text(), 'true');
  });
  await withAgent(folder, agent, async (url) => assert.equal(await (await fetch(`${url}/v1/kv/k?raw`)).text(), what));
  console.log(`Node.js ${process.versions.node}: ${what} keeps a key through SIGKILL`);
}

async function withAgent(cwd, [program, ...args], use) {
  // A process group of its own, so that SIGKILL reaches the agent and not only npm.
  const child = spawn(program, [...args, ...FREE_PORTS], { cwd, env, detached: true, stdio: ['ignore', 'pipe', 2] });
  const closed = once(child, 'close');
  try {
    const address = await new Promise((listening, fail) => {
      child.stdout.on('data', (text) => /HTTP on [\d.:]+/.test(text) && listening(/HTTP on ([\d.:]+)/.exec(text)[1]));
      closed.then(() => fail(new Error('the agent ended')), fail);
      setTimeout(() => fail(new Error('the agent did not start')), START_TIMEOUT_MS).unref();
    });
    await use(`http://${address}`);
  } finally {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL');
    await closed;
  }
}

async function run(cwd, program, ...args) {
  const { stdout, stderr } = await promisify(execFile)(program, args, { cwd, env, maxBuffer: 2 ** 26 });
  return stdout + stderr;
}

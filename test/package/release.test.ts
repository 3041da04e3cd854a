import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { VERSION } from '../../internal/lib/process/package.js';
import { waitFor } from '../../sdk/testing.js';
import { FREE_PORTS, launch } from '../support/binary.js';
import { PATIENCE_MS, STEADY } from '../support/cluster.js';
import { httpClient } from '../support/http.js';
import { freePort } from '../support/loopback.js';
import { programFor } from '../support/programs.js';
import { ARCHIVE, DEB, outputOf, TOP_FOLDER } from '../support/release.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';

const out = scratchDirectory();
const unpacked = join(scratchDirectory(), 'with a space');
const top = join(unpacked, TOP_FOLDER);
const emptyFolder = scratchDirectory();
const praetor = join(top, 'bin/praetor');

// Offline, npm takes the dependencies from the cache that "npm ci" filled. The umask must not reach the files.
const release = (...args) =>
  launch('sh', ['-c', 'umask 077; exec "$@"', 'sh', process.execPath, inRepository('scripts/release.js'), ...args], {
    env: { npm_config_offline: 'true' },
  }).exited;

function script(body) {
  const path = join(scratchDirectory(), 'program');
  writeFileSync(path, `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  return path;
}

/** Starts the unpacked agent with nothing on PATH. */
async function agent(t, flags, env = {}) {
  const run = programFor(t, [praetor, 'agent', ...FREE_PORTS, ...flags], { env: { PATH: emptyFolder, ...env } });
  const { http, gossip } = JSON.parse(await waitFor(() => /^.*is listening.*\n/m.exec(run.stdout)?.[0], PATIENCE_MS));
  return Object.assign(run, { http: httpClient(`http://${http[0]}`), gossip });
}

t.before(async () => {
  const { code, stderr } = await release('--out', out);
  if (code !== 0) throw new Error(`no release was written: ${stderr}`);
  mkdirSync(unpacked);
  await outputOf(['tar', '-xzf', join(out, ARCHIVE), '-C', unpacked]);
});

t.test('the checksums cover the archive and the Debian package', async (t) => {
  const sums = `praetor-${VERSION}-SHA256SUMS`;
  t.same(readdirSync(out).sort(), [sums, ARCHIVE, DEB].sort());
  t.equal(await outputOf(['sha256sum', '--check', sums], { cwd: out }), `${ARCHIVE}: OK\n${DEB}: OK\n`);
});

t.test('the archive is one folder that any user can run, with nothing for other platforms', async (t) => {
  t.same(readdirSync(unpacked), [TOP_FOLDER]);
  const entries = (await outputOf(['tar', '--numeric-owner', '-tvzf', join(out, ARCHIVE)])).trim().split('\n');
  const unusual = entries.filter((line) => !/^([d-]rwxr-xr-x|-rw-r--r--) 0\/0 /.test(line));
  t.same(unusual, []);
  const addons = entries.filter((line) => /\.(node|bare)$/.test(line));
  t.equal(addons.filter((line) => line.includes('rocksdb')).length, 1);
  const foreign = addons.filter((line) => !/linux-x64.*\.node$/.test(line) || line.includes('musl'));
  t.same(foreign, []);
  t.notOk(existsSync(join(top, 'node_modules/typescript')));
});

t.test('the notices have a licence text for everything that is shipped or bundled', async (t) => {
  const [, ...parts] = readFileSync(join(top, 'THIRD-PARTY-NOTICES.txt'), 'utf8').split(/^={100}\n/m);
  const textOf = (title) => parts[parts.findIndex((part, at) => at % 2 === 0 && part.startsWith(title)) + 1 || -1];
  t.match(textOf(`Node.js ${process.versions.node}`), /Node\.js is licensed.*OpenSSL/s);
  t.match(textOf('etcd 3.'), /The etcd Authors.*Apache License/s);
  t.match(textOf('RocksDB'), /Apache License.*LevelDB/s);
  t.match(textOf('preact '), /Permission is hereby granted/, 'only the console has it');
  t.match(textOf('@bufbuild/protobuf '), /Apache License.*Redistribution and use/s, 'it has no licence file');
  const uncovered = readdirSync(top, { recursive: true })
    .filter((path) => /(^|\/)node_modules\/(@[^/]+\/)?[^/@]+\/package\.json$/.test(path))
    .map((path) => JSON.parse(readFileSync(join(top, path), 'utf8')))
    .map(({ name, version }) => `${name} ${version} `)
    .filter((title) => !(textOf(title)?.length > 400));
  t.same(uncovered, []);
});

t.test("the packed runtime accepts the archive's code cache", async (t) => {
  const check = `
    const { loadBundle } = await import('./dist/internal/cli/bundle.js');
    console.log(['agent', 'commands'].map((purpose) => loadBundle(purpose).script.cachedDataRejected).join());`;
  writeFileSync(join(top, 'check.mjs'), check);
  t.equal(await outputOf([join(top, 'libexec/node'), join(top, 'check.mjs')]), 'false,false\n');
});

t.test('the launcher works through links, by a relative path and from PATH', async (t) => {
  const links = scratchDirectory();
  symlinkSync(join(top, 'bin'), join(links, 'folder'));
  symlinkSync('folder/praetor', join(links, 'praetor'));
  for (const program of [praetor, './praetor', 'folder/praetor', 'praetor'])
    t.match(await outputOf([program, 'version'], { cwd: links, env: { PATH: links } }), VERSION, program);
  t.equal((await launch(praetor, ['no such command']).exited).code, 127);
});

t.test("the agent is the launcher's own process, serves the console, and leaves PATH to check scripts", async (t) => {
  const { http, child } = await agent(t, ['-dev', '-enable-script-checks']);
  t.equal(readlinkSync(`/proc/${child.pid}/exe`), join(top, 'libexec/node'));
  t.equal((await http.get('/ui/')).status, 200);
  await http.put('/v1/agent/check/register', { Name: 'path', Args: ['/bin/sh', '-c', 'echo $PATH'], Interval: '1s' });
  const output = await waitFor(async () => (await http.get('/v1/agent/checks')).json.path.Output, PATIENCE_MS);
  t.equal(output.trim(), emptyFolder);
});

t.test('three servers run with no Node.js or etcd on PATH, and with a dead HTTP proxy', async (t) => {
  const proxy = `http://127.0.0.1:${await freePort()}`;
  const env = { HTTP_PROXY: proxy, http_proxy: proxy, NO_PROXY: undefined, no_proxy: undefined };
  const servers = [];
  for (const name of ['s1', 's2', 's3']) {
    const joins = servers.map(({ gossip }) => `-retry-join=${gossip}`);
    const flags = ['-server', '-bootstrap-expect=3', '-bind=127.0.0.1', `-node=${name}`, ...STEADY, ...joins];
    servers.push(await agent(t, [...flags, `-data-dir=${scratchDirectory()}`], env));
  }
  const write = ({ http }, value) => waitFor(async () => (await http.put('/v1/kv/a', value)).json, PATIENCE_MS);
  const read = ({ http }) =>
    waitFor(async () => {
      const { status, text } = await http.get('/v1/kv/a?raw&consistent');
      return status !== 503 && text;
    }, PATIENCE_MS);

  await write(servers[0], 'first');
  for (const server of servers) {
    t.equal(await read(server), 'first');
    // The kernel lists a child under the thread that started it.
    const threads = `/proc/${server.child.pid}/task`;
    const children = readdirSync(threads).map((thread) => readFileSync(join(threads, thread, 'children'), 'utf8'));
    const member = Number.parseInt(children.join(''), 10);
    t.equal(readlinkSync(`/proc/${member}/exe`), join(top, 'libexec/etcd'));
  }
  t.equal((await servers[0].stop('SIGTERM')).code, 0);
  await write(servers[1], 'second');
  t.equal(await read(servers[2]), 'second');
});

t.test('the Debian package has the program, a unit, a conffile and the libc that its binaries need', async (t) => {
  const [deb, root] = [join(out, DEB), join(scratchDirectory(), 'root')];
  await outputOf(['dpkg-deb', '--raw-extract', deb, root]);
  await outputOf(['md5sum', '--check', '--quiet', 'DEBIAN/md5sums'], { cwd: root });
  t.notMatch(
    await outputOf(['dpkg-deb', '--contents', deb]),
    /^(?!(lrwxrwxrwx|[d-]rwxr-xr-x|-rw-r--r--) root\/root )./m,
  );
  t.equal(readFileSync(join(root, 'DEBIAN/conffiles'), 'utf8'), '/etc/praetor.d/praetor.hcl\n');
  t.match(readFileSync(join(root, 'lib/systemd/system/praetor.service'), 'utf8'), /^User=praetor$/m);
  t.match(await outputOf([join(root, 'usr/bin/praetor'), 'validate', join(root, 'etc/praetor.d')]), /valid/);

  const binaries = readdirSync(top, { recursive: true }).filter((path) => /^libexec\/|\.node$/.test(path));
  const imports = await outputOf(['readelf', '--version-info', ...binaries], { cwd: top });
  const newest = Math.max(...[...imports.matchAll(/Name: GLIBC_2\.(\d+)/g)].map(([, minor]) => Number(minor)));
  t.match(await outputOf(['dpkg-deb', '--field', deb, 'Depends']), `libc6 (>= 2.${newest})`);
});

t.test('a runtime or an etcd that users could not rely on is refused, and nothing is written', async (t) => {
  const target = join(scratchDirectory(), 'out');
  const node = (version, path = process.execPath) => ['--node', script(`echo 'v${version} ${path}'`)];
  const etcd = (version) => ['--etcd', script(`echo 'etcd Version: ${version}'`)];
  const cases = [
    [node('18.20.0'), /is Node\.js 18\.20\.0, and Praetor needs .*--node/],
    [node('22.17.0'), /is Node\.js 22\.17\.0, and Praetor needs/],
    [node('20.19.0', '/usr/bin/dpkg-deb'), /warning: .*end of life.*needs shared libraries .*libz\.so.*--node/s],
    [['--node', '/bin/true'], /is not Node\.js/],
    [['--node', join(emptyFolder, 'node')], /could not be run/],
    [['--node-license', inRepository('README.md')], /licence of Node\.js .*--node-license/],
    [etcd('3.3.27'), /is etcd 3\.3\.27, and Praetor needs 3\.4 or later.*--etcd/],
    [etcd('3.5.0'), /can corrupt its data/],
    [etcd('3.5.2'), /can corrupt its data/],
    [etcd('3.5.3'), /is not a Linux binary/],
    [etcd('3.4.23'), /warning: etcd 3\.4\.23 is past its end of life/],
    [['--etcd', '/bin/true'], /is not etcd/],
    [['--arch=arm64'], /Unknown option.*Usage/s],
  ];
  for (const [args, stderr] of cases)
    t.match(await release('--out', target, ...args), { code: 1, stderr }, `${stderr}`);
  t.notOk(existsSync(target));
});

t.test('nothing is written if the packed server loses a key', async (t) => {
  const checkout = scratchDirectory();
  for (const path of ['package.json', 'package-lock.json', '.npmrc', 'scripts', 'deploy'])
    cpSync(inRepository(path), join(checkout, path), { recursive: true });
  for (const path of JSON.parse(readFileSync(inRepository('package.json'), 'utf8')).files)
    cpSync(inRepository(path), join(checkout, path), { recursive: true });
  for (const path of ['node_modules', 'internal']) symlinkSync(inRepository(path), join(checkout, path));
  // With -dev the server ignores its data directory.
  const launcher = join(checkout, 'deploy/launcher.sh');
  writeFileSync(launcher, readFileSync(launcher, 'utf8').replace('"$@"', '"$@" -dev'));

  const env = { npm_config_offline: 'true' };
  const result = await launch(process.execPath, ['scripts/release.js'], { cwd: checkout, env }).exited;
  t.match(result, { code: 1, stderr: /the packed server answered 404 .*nothing was written/ });
  t.notOk(existsSync(join(checkout, 'release')));
});

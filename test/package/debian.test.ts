// Installs release/'s Debian package with dpkg, in a minimal Debian. `npm run test:deploy` prepares both.
import { appendFileSync, copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { launch } from '../support/binary.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { httpClient } from '../support/http.js';
import { programFor } from '../support/programs.js';
import { BASE, DEB, enterNamespaces, outputOf } from '../support/release.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';

enterNamespaces(['chroot', 'ip', 'systemd-analyze']);

const root = scratchDirectory();
const conffile = join(root, 'etc/praetor.d/praetor.hcl');
const http = httpClient('http://127.0.0.1:8500');
const env = { PATH: '/usr/sbin:/usr/bin:/sbin:/bin', TMPDIR: undefined };
const shell = (line) => outputOf(['chroot', root, 'sh', '-ec', line], { env });

/** Runs the unit's own command as the unit's user, on the default ports of this network namespace. */
async function startService(t) {
  const unit = readFileSync(join(root, 'lib/systemd/system/praetor.service'), 'utf8');
  const setting = (name) => new RegExp(`^${name}=(.+)$`, 'm').exec(unit)[1];
  const user = `--userspec=${setting('User')}:${setting('Group')}`;
  const run = programFor(t, ['chroot', user, root, ...setting('ExecStart').split(' ')], { env });
  await waitFor(async () => (await http.get('/v1/status/leader')).json, PATIENCE_MS);
  return run;
}

t.before(async () => {
  await outputOf(['ip', 'link', 'set', 'lo', 'up']);
  await outputOf(['tar', '-xf', BASE, '-C', root]);
  await outputOf(['mount', '-t', 'proc', 'proc', join(root, 'proc')]);
  copyFileSync(inRepository('release', DEB), join(root, 'praetor.deb'));
});
t.teardown(() => outputOf(['umount', join(root, 'proc')]));

t.test('an install makes the user and private folders, and the service runs as that user', async (t) => {
  await shell('dpkg --install /praetor.deb');
  t.equal(await shell('dpkg --verify praetor'), '');
  t.ok(Number(await shell('id -u praetor')) < 1000, 'a system user');
  t.equal(await shell('stat -c "%U:%G %a" /etc/praetor.d /var/lib/praetor'), 'root:praetor 750\npraetor:praetor 700\n');
  const service = await startService(t);
  t.equal((await http.put('/v1/kv/a', 'kept')).json, true);
  t.equal((await service.stop('SIGTERM')).code, 0);
});

t.test('systemd accepts the unit', async (t) => {
  // The minimal Debian has no systemd, and so lacks the target that every service depends on.
  writeFileSync(join(root, 'lib/systemd/system/sysinit.target'), '[Unit]\nDefaultDependencies=no\n');
  const verified = await launch('systemd-analyze', ['verify', `--root=${root}`, 'praetor.service']).exited;
  t.same(verified, { code: 0, stdout: '', stderr: '' });
});

t.test('an upgrade keeps the edited configuration and the data', async (t) => {
  appendFileSync(conffile, 'datacenter = "dc1"\n');
  await shell(`
    dpkg-deb --raw-extract /praetor.deb /next
    sed -i 's/^Version: .*/&+next/' /next/DEBIAN/control
    dpkg-deb -Znone --build /next /next.deb
    dpkg --install /next.deb`);
  t.match(await shell('dpkg-query --show praetor'), /\+next$/m);
  t.match(readFileSync(conffile, 'utf8'), /^datacenter = "dc1"$/m);
  await startService(t);
  t.equal((await http.get('/v1/kv/a?raw')).text, 'kept');
});

t.test('a removal keeps the configuration, and even a purge keeps the data', async (t) => {
  await shell('dpkg --remove praetor');
  t.notOk(existsSync(join(root, 'usr/lib/praetor')));
  t.ok(existsSync(conffile));
  t.match(await shell('dpkg --purge praetor'), 'data is still in /var/lib/praetor');
  t.notOk(existsSync(join(root, 'etc/praetor.d')));

  await shell('dpkg --install /praetor.deb');
  await startService(t);
  t.equal((await http.get('/v1/kv/a?raw')).text, 'kept');
});

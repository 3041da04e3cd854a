import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { launch } from './binary.js';
import { freePort } from './loopback.js';
import { programFor } from './programs.js';

const bin = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
// PostgreSQL will not run as root.
const unprivileged = process.getuid() === 0 ? ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups'] : [];

/** A directory that the unprivileged members can write. */
export function patroniDirectory() {
  const cwd = mkdtempSync(join(tmpdir(), 'praetor-patroni-'));
  chmodSync(cwd, 0o777);
  process.on('exit', () => rmSync(cwd, { recursive: true, force: true }));
  return cwd;
}

export async function startMember(t, name, consul, cwd, { consul: more = {}, dcs = {} } = {}) {
  const [port, api] = [await freePort(), `127.0.0.1:${await freePort()}`];
  const config = {
    scope: 'pg',
    name,
    restapi: { listen: api, connect_address: api },
    consul: { host: consul, ...more, register_service: true, service_check_interval: '1s' },
    watchdog: { mode: 'off' },
    bootstrap: { dcs: { ttl: 20, loop_wait: 1, retry_timeout: 5, ...dcs }, initdb: ['no-sync', { auth: 'trust' }] },
    postgresql: {
      listen: `127.0.0.1:${port}`,
      connect_address: `127.0.0.1:${port}`,
      data_dir: join(cwd, name),
      bin_dir: bin,
      pgpass: join(cwd, `${name}.pgpass`),
      authentication: { superuser: { username: 'admin' }, replication: { username: 'replicator', password: 'r' } },
      parameters: { unix_socket_directories: cwd },
      basebackup: [{ checkpoint: 'fast' }],
    },
  };
  writeFileSync(join(cwd, `${name}.yml`), JSON.stringify(config), { mode: 0o644 });
  const run = programFor(t, [...unprivileged, 'patroni', `${name}.yml`], { cwd, env: { HOME: cwd, LC_ALL: 'C' } });
  const psql = ['-XAt', '-h', '127.0.0.1', '-p', String(port), '-U', 'admin', 'postgres', '-c'];
  return {
    port,
    run,
    sql: async (text) => (await launch(join(bin, 'psql'), [...psql, text]).exited).stdout.trim(),
    crash() {
      run.child.kill('SIGKILL');
      process.kill(Number.parseInt(readFileSync(join(cwd, name, 'postmaster.pid'), 'utf8'), 10), 'SIGQUIT');
    },
  };
}

import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable, launch } from '../support/binary.js';
import { freePort } from '../support/loopback.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

const bin = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
// PostgreSQL will not run as root.
const unprivileged = process.getuid() === 0 ? ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups'] : [];
const eventually = (probe) => waitFor(probe, 120_000);

async function startMember(t, name, consul, cwd) {
  const [port, api] = [await freePort(), `127.0.0.1:${await freePort()}`];
  const config = {
    scope: 'pg',
    name,
    restapi: { listen: api, connect_address: api },
    consul: { host: consul, register_service: true, service_check_interval: '1s' },
    watchdog: { mode: 'off' },
    bootstrap: { dcs: { ttl: 20, loop_wait: 1, retry_timeout: 5 }, initdb: ['no-sync', { auth: 'trust' }] },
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
    sql: async (text) => (await launch(join(bin, 'psql'), [...psql, text]).exited).stdout.trim(),
    crash() {
      run.child.kill('SIGKILL');
      process.kill(Number.parseInt(readFileSync(join(cwd, name, 'postmaster.pid'), 'utf8'), 10), 'SIGQUIT');
    },
  };
}

t.test('two PostgreSQL nodes elect a primary, and fail over when it dies', async (t) => {
  const { address, http } = await agentFor(t, durable(scratchDirectory()));
  const cwd = mkdtempSync(join(tmpdir(), 'praetor-patroni-'));
  chmodSync(cwd, 0o777);
  process.on('exit', () => rmSync(cwd, { recursive: true, force: true }));
  const members = { a: await startMember(t, 'a', address, cwd), b: await startMember(t, 'b', address, cwd) };
  const leader = async () => members[(await http.get('/v1/kv/service/pg/leader?raw')).text];
  const portsTagged = async (tag) =>
    (await http.get(`/v1/health/service/pg?passing&tag=${tag}`)).json.map(({ Service }) => Service.Port).join();

  const primary = await eventually(leader);
  const replica = Object.values(members).find((member) => member !== primary);
  await eventually(async () => (await portsTagged('replica')) === String(replica.port));
  t.equal(await primary.sql('create table t as select 42 as n'), 'SELECT 1');
  await eventually(async () => (await replica.sql('select n from t')) === '42');
  t.equal(await leader(), primary);

  primary.crash();
  await eventually(async () => (await portsTagged('master')) === String(replica.port));
  t.equal(await leader(), replica);
  await eventually(async () => (await replica.sql('insert into t values (43)')) === 'INSERT 0 1');
  t.equal(await replica.sql('select sum(n) from t'), '85');
});

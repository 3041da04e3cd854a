import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable, FREE_PORTS, launch, praetor } from '../support/binary.js';
import { PATIENCE_MS, PORTS, TestCluster } from '../support/cluster.js';
import { lookUp, must } from '../support/discovery.js';
import { emptyPostgres, PASSWORD, postgresFor, storageIn } from '../support/postgres.js';
import { scratchDirectory } from '../support/server.js';

const eventually = (probe) => waitFor(probe, PATIENCE_MS);
const write = ({ http }, key, value = 'v') => eventually(() => must(http.put(`/v1/kv/${key}`, value)));
const shared = await postgresFor(t);

/** Its servers have no retry_join. */
async function clusterOn(t, config, count = 2) {
  const cluster = new TestCluster(t);
  for (let n = 0; n < count; n++)
    cluster.add().args = ['-hcl', config, '-hcl', 'performance { rpc_hold_timeout = "1s" }'];
  await Promise.all(cluster.servers.map((server) => server.start()));
  return cluster;
}

const refusalOf = (config) =>
  praetor(['agent', ...FREE_PORTS, '-server', '-bind=127.0.0.1', '-data-dir', scratchDirectory(), '-hcl', config]);

t.test('two servers find each other, either is enough, and the operator is told so', async (t) => {
  const file = join(scratchDirectory(), 'url');
  writeFileSync(file, `${shared.url()}\n`);
  const cluster = await clusterOn(
    t,
    `storage { postgres { url_file = "${file}" schema = "two" checkpoint_interval = "200ms" } }`,
  );
  const {
    leader,
    followers: [follower],
  } = await cluster.settled();
  const long = 'k'.repeat(5000);
  for (const key of ['a%20b/%E5%90%8D', long]) await write(follower, key);
  const health = await leader.until('/v1/operator/autopilot/health', ({ FailureTolerance }) => FailureTolerance === 1);
  t.ok(health.Servers.every(({ LastIndex }) => LastIndex > 0));
  await leader.until('/v1/agent/metrics', ({ Gauges }) =>
    Gauges.some(({ Name, Value }) => Name.endsWith('store.bytes') && Value > 0),
  );
  t.match(await leader.cli('doctor'), { code: 0, stdout: 'No trouble' });
  t.match(await leader.cli(`operator raft remove-peer -id ${follower.id}`), {
    code: 1,
    stderr: 'PostgreSQL, and have no Raft group',
  });
  const names = () =>
    shared.sql("SELECT namespace || ' ' || name FROM two.resources WHERE type = 'kv.v1.Entry' ORDER BY name");
  await eventually(async () => (await names()) === `default a b/名\ndefault ${long}`);
  await t.rejects(shared.sql('DELETE FROM two.resources'), /cannot delete from view/);

  const other = await clusterOn(t, storageIn(shared.url(), 'schema = "other"'), 1);
  await write(other.servers[0], 'own');
  t.same((await other.servers[0].http.get('/v1/kv/?keys')).json, ['own']);

  await leader.stop();
  leader.wipe();
  await write(follower, 'alone');
  await leader.start();
  t.same((await leader.until('/v1/kv/?keys')).length, 3);
  t.notMatch(leader.log + follower.log, /w0rd/);
});

t.test('a snapshot moves a cluster there and back', async (t) => {
  const [first, last] = await Promise.all([1, 2].map(() => agentFor(t, durable(scratchDirectory()))));
  const cluster = await clusterOn(t, storageIn(shared.url(), 'schema = "moved" checkpoint_interval = "200ms"'));
  const [one, two] = cluster.servers;
  // More than a page, so that the restore's entry is read in parts.
  for (let n = 0; n < 24; n++) await must(first.http.put(`/v1/kv/${n}`, String(n).padEnd(400_000, 'x')));
  await cluster.settled();
  await eventually(async () => must(one.http.put('/v1/snapshot', (await first.http.get('/v1/snapshot')).bytes)));
  await two.until('/v1/kv/?keys', (keys) => keys.length === 24);
  await eventually(
    async () => (await shared.sql("SELECT count(*) FROM moved.resources WHERE type = 'kv.v1.Entry'")) === '24',
  );
  await two.stop();
  await two.start();
  await eventually(async () => (await two.until('/v1/agent/self')).Member.Tags.loading === '');
  await must(last.http.put('/v1/snapshot', (await two.http.get('/v1/snapshot')).bytes));
  t.equal((await last.http.get('/v1/kv/23?raw')).text, '23'.padEnd(400_000, 'x'));
});

t.test('the size stays level under churn', async (t) => {
  const cluster = await clusterOn(
    t,
    storageIn(shared.url(), 'schema = "churn" checkpoint_interval = "100ms" history = "100ms"'),
    1,
  );
  const sizes = [];
  for (let round = 0; round < 6; round++) {
    for (let n = 0; n < 100; n++) await write(cluster.servers[0], 'hot', String(n).padEnd(100_000, 'x'));
    await eventually(async () => (await shared.sql('SELECT count(*) FROM churn.log')) === '0');
    sizes.push(Number(await shared.sql("SELECT pg_total_relation_size('churn.log')")));
  }
  t.ok(sizes.at(-1) < 30e6, `60 MB were written, and the log took ${sizes}`);
});

t.test("a server that is pointed at another cluster's schema does not take that for a rewind", async (t) => {
  const configOf = (schema) => storageIn(shared.url(), `schema = "${schema}"`);
  const [server] = (await clusterOn(t, configOf('busy'), 1)).servers;
  for (let n = 0; n < 30; n++) await write(server, `k${n}`);
  await server.stop('SIGTERM');
  server.args = ['-hcl', configOf('quiet')];
  await server.start();
  await write(server, 'k');
  t.ok((await server.http.get('/v1/kv/k')).index < 30);
  t.match(server.log, "another cluster's schema");
});

t.test('a script check does not inherit the URL', async (t) => {
  process.env.PRAETOR_POSTGRES_URL = shared.url();
  const starting = agentFor(t, [...durable(scratchDirectory()), '-enable-script-checks']);
  delete process.env.PRAETOR_POSTGRES_URL;
  const { http } = await starting;
  await must(http.put('/v1/agent/check/register', { Name: 'env', Args: ['env'], Interval: '1s' }));
  const output = await eventually(async () => (await http.get('/v1/agent/checks')).json.env.Output);
  t.notMatch(output, 'POSTGRES_URL');
});

t.test('a newer schema is refused, and so is a URL that cannot be meant', async (t) => {
  await shared.sql(
    'CREATE SCHEMA newer AUTHORIZATION app; SET ROLE app; CREATE TABLE newer.version AS SELECT 99 AS number',
  );
  t.match(await refusalOf(storageIn(shared.url(), 'schema = "newer"')), {
    code: 1,
    stderr: /a newer Praetor.*version 99/,
  });
  const { stdout, stderr } = await refusalOf(storageIn(shared.url().replace('%40', '@')));
  t.match(stderr, 'percent-encoded');
  t.notMatch(stdout + stderr, 'w0rd');
});

t.test('TLS is verified if the URL asks for that', async (t) => {
  const { directory, host } = shared;
  for (const name of ['server', 'stranger']) {
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name} -addext subjectAltName=IP:${host} -keyout ${name}.key -out ${name}.crt`;
    t.match(await launch('openssl', request.split(' '), { cwd: directory }).exited, { code: 0 });
  }
  await shared.sql(
    `COPY (SELECT unnest(string_to_array(pg_catalog.rtrim($$${readFileSync(join(directory, 'server.key'), 'utf8')}$$), E'\\n'))) TO PROGRAM 'umask 077; cat > server.key'`,
  );
  await shared.set('ssl_cert_file', join(directory, 'server.crt'));
  await shared.set('ssl', 'on');
  const trusting = (name) =>
    storageIn(
      shared.url(shared.address, `?sslmode=verify-full&sslrootcert=${directory}/${name}.crt&application_name=${name}`),
      'schema = "tls"',
    );
  const [good, bad] = await Promise.all(
    ['server', 'stranger'].map(async (name) => (await clusterOn(t, trusting(name), 1)).servers[0]),
  );
  await write(good, 'k');
  t.equal(
    await shared.sql(
      "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'server'",
    ),
    't',
  );
  t.match(await bad.http.put('/v1/kv/k', ''), { status: 503, text: /self.signed certificate/ });
});

t.test('outages, unsafe settings, and a database that goes back in time', async (t) => {
  const [primary, standby] = [await postgresFor(t), emptyPostgres(t)];
  await (await standby.copyFrom(primary, '--write-recovery-conf')).start();
  const config = storageIn(primary.url(`${standby.address},${primary.address}`), 'checkpoint_interval = "200ms"');
  const cluster = await clusterOn(t, config);
  await cluster.settled();
  const [one, two] = cluster.servers;
  await write(one, 'k', 'early');

  await t.test('while it is away, stale reads and DNS go on, and writes say why they fail', async (t) => {
    await two.until('/v1/kv/k');
    await one.until('/v1/health/node/s2', ([check]) => check?.Status === 'passing');
    await primary.stop();
    await eventually(async () => /ECONNREFUSED/.test((await one.http.put('/v1/kv/lost', '')).text));
    t.match(await two.http.put('/v1/kv/lost', ''), { status: 503, text: /PostgreSQL at .*it is a standby/ });
    t.equal((await two.http.get('/v1/kv/k?stale&raw')).text, 'early');
    t.same((await lookUp(`${one.host}:${PORTS.dns}`, 's2.node.consul')).data, [two.host]);
    await eventually(async () => /cannot use PostgreSQL/.test((await one.cli('doctor')).stdout));
    await primary.start();
    await write(two, 'back');
  });

  await t.test('a commit is durable whatever the defaults are, or is refused', async (t) => {
    await primary.sql(`CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE LOG 'commit is %', current_setting('synchronous_commit'); RETURN NEW; END $$;
      CREATE TRIGGER note AFTER INSERT ON praetor.log FOR EACH ROW EXECUTE FUNCTION note()`);
    await primary.set('synchronous_commit', 'off');
    await write(one, 'synced');
    await eventually(() => primary.log.includes('commit is'));
    t.same([...new Set(primary.log.match(/LOG: +commit is \w+/g))], ['LOG:  commit is on']);
    await primary.set('fsync', 'off');
    await eventually(async () => (await one.http.put('/v1/kv/unsafe', String(Math.random()))).status === 503);
    await eventually(async () => /fsync = off/.test((await one.cli('doctor')).stdout));
    t.match(await refusalOf(config), { code: 1, stderr: 'fsync = off' });
    await primary.set('fsync', 'on');
    await write(one, 'safe');
  });

  await t.test('a missing synchronous standby is named', async () => {
    await primary.set('synchronous_standby_names', 'absent');
    await eventually(async () =>
      /synchronous standby/.test((await one.http.put('/v1/kv/held', String(Math.random()))).text),
    );
    await primary.set('synchronous_standby_names', '');
    await write(one, 'released');
  });

  await t.test('notifications are listened for again after their connection has ended', async () => {
    const listeners = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    const bothListen = async () => (await primary.sql(`SELECT count(*) ${listeners}`)) === '2';
    await eventually(bothListen);
    await primary.sql(`SELECT pg_terminate_backend(pid, 5000) ${listeners}`);
    await eventually(bothListen);
  });

  const indexes = (server) =>
    Promise.all(
      ['k', 'later', 'absent', '?keys'].map(
        async (path) => (await server.http.get(`/v1/kv/${path}${path[0] === '?' ? '&' : '?'}stale`)).index,
      ),
    );
  const lower = (after, before) => after.filter((index, n) => index < before[n]);

  await t.test('after a failover to a replica that was behind, no index falls', async (t) => {
    await eventually(
      async () =>
        (await standby.sql('SELECT number FROM praetor.head')) ===
        (await primary.sql('SELECT number FROM praetor.head')),
    );
    await standby.stop('SIGINT');
    for (const key of ['k', 'later']) await write(one, key, 'lost');
    await two.until('/v1/kv/later');
    let seen = await indexes(two);
    const parked = two.http.get(`/v1/kv/k?raw&stale&index=${seen[0]}&wait=1m`);
    await primary.stop();
    await standby.start();
    await standby.sql('SELECT pg_promote()');
    const fallen = [];
    await eventually(async () => {
      const now = await indexes(two);
      fallen.push(...lower(now, seen));
      seen = now;
      return (await two.http.get('/v1/kv/later?stale')).status === 404;
    });
    t.same(fallen, []);
    t.equal((await parked).text, 'early');
    await write(one, 'afterwards');
    t.match(one.log + two.log, /"level":"error".*PostgreSQL has gone back in time/);
    await eventually(async () => /acknowledged writes were lost/.test((await two.cli('doctor')).stdout));
  });

  await t.test('nor does one after a restore while the servers were down', async (t) => {
    await standby.tool(
      'pg_dump',
      '-h',
      standby.directory,
      '-p',
      15_432,
      '-U',
      'admin',
      '--clean',
      '--schema=praetor',
      '-f',
      'dump.sql',
      'app',
    );
    await write(two, 'k', 'lost again');
    const before = await indexes(two);
    await Promise.all([one.stop('SIGTERM'), two.stop('SIGTERM')]);
    await standby.tool('psql', '-h', standby.directory, '-p', 15_432, '-U', 'admin', '-f', 'dump.sql', 'app');
    await two.start();
    await two.until('/v1/kv/k', ([{ Value }]) => atob(Value) === 'early');
    t.same(lower(await indexes(two), before), []);
    t.notMatch(one.log + two.log, PASSWORD.slice(-12));
  });
});

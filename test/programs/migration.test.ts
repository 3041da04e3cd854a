// The runbook of docs/migrating.md, under load. MIGRATION_KEYS sets how many keys there are.
import { X509Certificate } from 'node:crypto';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { as } from '../support/acl.js';
import { listening, lookUp, must } from '../support/discovery.js';
import { eventually, grant, Migration } from '../support/migration.js';
import { patroniDirectory, startMember } from '../support/patroni.js';

const KEYS = Number(process.env.MIGRATION_KEYS ?? 5000);
const NAMES = ['h1', 'h2', 'h3'];
const LEADER = '/v1/kv/service/pg/leader';

/** Repeats a step on a host. A failure counts only if the host's agent ran all through it. */
function whileRunning(host, signal, faults, pauseMs, step) {
  const loop = async () => {
    for (; !signal.aborted; await sleep(pauseMs)) {
      const { run, program } = host;
      if (program)
        await step().catch(
          (error) => host.run === run && host.program && faults.push(`${host.name}, ${program}: ${error.message}`),
        );
    }
  };
  return loop();
}

async function poll(host) {
  for (const [service, count] of [['web', NAMES.length], ...NAMES.map((name) => [`only-${name}`, 1])]) {
    const listed = (await must(host.http.get(`/v1/health/service/${service}?passing`))).json.length;
    const resolved = (await lookUp(host.dns, `${service}.service.consul`)).data.length;
    if (listed !== count || resolved !== count)
      throw new Error(`${service} has ${listed} instances, and ${resolved} in DNS`);
  }
}

t.test('three servers and three client agents move with no outage, and one host goes back on the way', async (t) => {
  const cluster = await new Migration(t, 3).start();
  const port = await listening(
    t,
    createServer((socket) => socket.end()),
  );
  const check = { tcp: `127.0.0.1:${port}`, interval: '2s', status: 'passing' };
  const hosts = await Promise.all(
    NAMES.map((name) =>
      cluster.addHost(
        name,
        ['web', `only-${name}`].map((service) => ({ name: service, port, check })),
      ),
    ),
  );
  const rules = ['key', 'session', 'service'].map((kind) => `${kind}_prefix "" { policy = "write" }`).join('\n');
  const { token } = await grant(cluster.servers[0].http, rules);
  await cluster.fillKeys(KEYS);
  await must(cluster.consul.put('/v1/kv/counter', '0'));
  const cwd = patroniDirectory();
  const options = { consul: { token, checks: ['serfHealth'] }, dcs: { ttl: 40, retry_timeout: 15 } };
  const primary = await startMember(t, 'a', hosts[0].url.slice('http://'.length), cwd, options);
  await eventually(async () => (await cluster.consul.get(`${LEADER}?raw`)).text === 'a');
  await eventually(async () => (await primary.sql('create table t (n int)')) === 'CREATE TABLE');
  const [lock] = (await cluster.consul.get(LEADER)).json;
  t.match(
    (await cluster.consul.get(`/v1/session/info/${lock.Session}`)).text,
    'serfHealth',
    "the lock depends on its host's agent",
  );
  const { Roots } = (await cluster.consul.get('/v1/connect/ca/roots')).json;

  const done = new AbortController();
  t.teardown(() => done.abort());
  const [faults, counts, writes] = [[], [], []];
  let unknown = 0;
  const count = async (host, seen) => {
    const http = as(host.http, token);
    const read = await must(http.get('/v1/kv/counter'));
    if (read.index < seen.index) throw new Error(`the index fell from ${seen.index} to ${read.index}`);
    seen.index = read.index;
    const [{ Value, ModifyIndex }] = read.json;
    const [next, start] = [Number(atob(Value)) + 1, performance.now()];
    unknown++;
    if ((await must(http.put(`/v1/kv/counter?cas=${ModifyIndex}`, String(next)))).json) counts.push(next);
    unknown--;
    writes.push({ start, ms: performance.now() - start });
  };
  const load = hosts.flatMap((host) => {
    const seen = { index: 0 };
    return [
      whileRunning(host, done.signal, faults, 100, () => poll(host)),
      whileRunning(host, done.signal, faults, 50, () => count(host, seen)),
    ];
  });

  const bridge = await cluster.follow(...cluster.from);
  t.match(await cluster.migrate('-status'), { code: 0, stdout: /Consul client agents left +h1 h2 h3\n/ });
  await cluster.move(hosts[0], 'praetor');
  await cluster.move(hosts[1], 'praetor');
  t.match(await cluster.migrate('-cutover'), { code: 1, stderr: 'Consul still has the client agents "h3"' });
  const leaf = new X509Certificate((await must(hosts[0].root.get('/v1/agent/connect/ca/leaf/web'))).json.CertPEM);
  t.ok(
    leaf.verify(new X509Certificate(Roots[0].RootCert).publicKey),
    "sidecars on Consul's hosts trust those that have moved",
  );

  await cluster.move(hosts[0], 'consul');
  await eventually(async () =>
    (await cluster.ours.get('/v1/agent/members')).json.some(({ Name, Status }) => Name === 'h1' && Status === 4),
  );
  await cluster.move(hosts[2], 'praetor');
  await cluster.move(hosts[0], 'praetor');
  t.match(await cluster.migrate('-status'), { code: 0, stdout: /Consul client agents left +none\n/ });

  const app = as(hosts[1].http, token);
  const [quiet, missing] = await Promise.all(['bulk/7', 'later'].map((key) => app.get(`/v1/kv/${key}`)));
  const watching = (async () => {
    for (let answer = missing; ; ) {
      const next = await app.get(`/v1/kv/later?index=${answer.index}&wait=1m`);
      if (next.index < answer.index || next.status !== 404) return next;
      answer = next;
    }
  })();
  const since = performance.now();
  const cutOver = await cluster.migrate('-cutover');
  t.match(cutOver, { code: 0, stdout: /Praetor is now the home of \d+ keys and \d sessions?/ });
  await eventually(() => writes.at(-1).start > performance.now() - 100);
  t.comment(
    `${cutOver.stdout.trim()} The longest write took ${Math.round(Math.max(...writes.filter(({ start }) => start > since).map(({ ms }) => ms)))} ms.`,
  );
  await must(app.put('/v1/kv/later', 'here'));
  t.match(await watching, { status: 200 }, 'a blocking query carries on');
  t.same((await app.get('/v1/kv/bulk/7')).json, quiet.json);
  t.equal((await app.put(`/v1/kv/bulk/7?cas=${quiet.index}`, 'new')).json, true, 'a prepared compare-and-set succeeds');
  t.equal((await app.get('/v1/kv/bulk/?keys')).json.length, KEYS);
  t.equal((await cluster.consul.get('/v1/kv/later')).status, 404);

  await Promise.all(cluster.servers.map((server) => server.stop()));
  t.match(await cluster.migrate('-finish'), { code: 0, stderr: /^$/ });
  t.match(await bridge.exited, { code: 0, stdout: 'The migration has ended' });
  const before = counts.length;
  await eventually(() => counts.length > before + 20);
  done.abort();
  await Promise.all(load);

  t.same(faults, []);
  const total = Number((await app.get('/v1/kv/counter?raw')).text);
  t.equal(new Set(counts).size, counts.length, 'no count was given twice');
  t.ok(
    total >= counts.length && total <= counts.length + unknown,
    `${total} counted, ${counts.length} acknowledged, ${unknown} cut off`,
  );
  t.match((await app.get(LEADER)).json, [
    { Session: lock.Session, LockIndex: lock.LockIndex, CreateIndex: lock.CreateIndex },
  ]);
  t.equal(await primary.sql('insert into t values (1)'), 'INSERT 0 1');
  t.notMatch(primary.run.stderr, /demot/i);
  t.same(
    (await cluster.ours.get('/v1/catalog/nodes')).json.map(({ Node }) => Node),
    [...NAMES, 's1', 's2', 's3'],
  );
});

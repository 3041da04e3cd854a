import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
import { PATIENCE_MS, PORTS, TestCluster } from '../support/cluster.js';
import { createSession, lookUp, must, passingNodes, register } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { collect, scratchDirectory } from '../support/server.js';

const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', 'session_ttl_min = "1s"']).start();
const [c1, c2] = await Promise.all([cluster.startClient('-grpc-port=18502'), cluster.startClient()]);
const addresses = async ({ host }) => (await lookUp(`${host}:${PORTS.dns}`, 'web.service.consul')).data.sort();
const gauge = async ({ http }, name) =>
  (await http.get('/v1/agent/metrics')).json.Gauges.find(({ Name }) => Name === name).Value;
const eventually = (probe) => waitFor(probe, PATIENCE_MS);

t.test('a client agent serves /v1, DNS, gRPC and Connect from the servers', async (t) => {
  for (const { http } of [c1, c2])
    await must(http.put('/v1/agent/service/register', { Name: 'web', Check: { TTL: '1h', Status: 'passing' } }));
  await eventually(async () => (await addresses(c1)).length === 2);
  t.strictSame(await passingNodes(c2.http, 'web'), ['c1', 'c2']);
  await must(c1.http.put('/v1/kv/a//b%2Fc?flags=18446744073709551615', 'v'));
  t.match((await c2.http.get('/v1/kv/a//b%2Fc')).text, '18446744073709551615');
  t.match(await c1.http.get('/v1/kv/absent'), { status: 404, headers: { 'x-consul-knownleader': 'true' } });
  const watch = collect(
    grpcClient(t, `${c1.host}:18502`).watchList({ type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' } }),
  );
  await createClient({ url: c2.url }).write(KvEntry, { name: 'by-connect', data: {} });
  await waitFor(() => watch.events.some(({ upsert }) => upsert?.resource.id.name === 'by-connect'));
  await must(c1.http.put('/v1/event/fire/hello?service=web'));
  t.match(await c2.until('/v1/event/list', (events) => events.length > 0), [{ Name: 'hello' }]);
  t.strictSame((await cluster.servers[0].http.get('/v1/event/list')).json, []);
  const { bytes: archive } = await must(c2.http.get('/v1/snapshot', { 'User-Agent': 'Go-http-client/1.1' }));
  t.equal(archive.toString('hex', 0, 2), '1f8b', "Consul's CLI gets its format through a client agent");
  await must(c1.http.put('/v1/snapshot', archive));
});

t.test('many blocking queries for one thing are one on the server', async (t) => {
  await must(c1.http.put('/v1/kv/hot', 'old'));
  const [{ index }, idle] = [await c1.http.get('/v1/kv/hot'), await gauge(c1, 'consul.client.parked')];
  const parked = Array.from({ length: 100 }, (_, n) => c1.http.get(`/v1/kv/hot?raw&index=${index}&wait=${60 + n}s`));
  t.match(await c1.http.get(`/v1/kv/hot?raw&index=${index}&wait=500ms`), { text: 'old', index });
  t.equal(await gauge(c1, 'consul.client.parked'), idle + 1);
  await must(c2.http.put('/v1/kv/hot', 'new'));
  t.strictSame(new Set((await Promise.all(parked)).map(({ text }) => text)), new Set(['new']));
});

t.test('sessions, lock delays and parked queries hold while each server dies in turn', async (t) => {
  const [kept, ended] = [
    await createSession(c1.http, { TTL: '30s' }),
    await createSession(c1.http, { LockDelay: '60s' }),
  ];
  await must(c1.http.put(`/v1/kv/kept?acquire=${kept}`));
  await must(c1.http.put(`/v1/kv/delayed?acquire=${ended}`));
  await must(c1.http.put(`/v1/session/destroy/${ended}`));
  const leader = await cluster.leader();
  for (const server of [leader, ...cluster.servers.filter((each) => each !== leader)]) {
    const { index } = await c2.http.get('/v1/kv/turn');
    // A query that loses its server is answered as things stand, and its client asks again.
    const parked = eventually(
      async () => (await must(c2.http.get(`/v1/kv/turn?raw&index=${index}`))).text === server.name,
    );
    const neglected = await createSession(c1.http, { TTL: '2s' });
    await server.stop();
    await eventually(() => must(c1.http.put('/v1/kv/turn', server.name)));
    await parked;
    await must(c1.http.put(`/v1/session/renew/${kept}`));
    if (server === leader) t.equal((await c1.http.put(`/v1/kv/delayed?acquire=${kept}`)).json, false);
    await c1.until(`/v1/session/info/${neglected}`, (found) => found.length === 0);
    await server.start();
    await cluster.settled();
  }
  t.equal((await c2.http.get('/v1/kv/kept')).json[0].Session, kept);
});

t.test('parked queries, copies and events leave a server that is cut off from the others', async (t) => {
  const cached = async () => (await c1.http.get('/v1/catalog/service/moved?cached')).json[0]?.ServiceMeta.past;
  await cached();
  for (const server of cluster.servers) {
    const [other] = cluster.servers.filter((each) => each !== server);
    const { etcdPid } = server;
    process.kill(etcdPid, 'SIGSTOP');
    try {
      const Service = { Service: 'moved', Meta: { past: server.name } };
      await eventually(() => register(other.http, 'far', { Service }));
      await must(other.http.put(`/v1/event/fire/past-${server.name}`));
      await eventually(async () => (await cached()) === server.name);
      t.equal((await c1.until(`/v1/event/list?name=past-${server.name}`, (events) => events.length)).length, 1);
    } finally {
      process.kill(etcdPid, 'SIGCONT');
    }
    await cluster.settled();
  }
});

t.test('agents report their coordinates, and rtt reads them', async (t) => {
  await c1.until('/v1/coordinate/nodes', (nodes) => nodes.length === 5);
  t.match((await c1.cli('rtt s1')).stdout, /^Estimated s1 <-> c1 rtt: [\d.]+ ms \(using LAN coordinates\)\n$/);
});

t.test("a killed client's services leave ?passing and DNS, its locks are released, and it can come back", async (t) => {
  await must(c2.http.put(`/v1/kv/lock?acquire=${await createSession(c2.http)}`));
  await c2.stop();
  await c1.until('/v1/health/service/web?passing', (instances) => instances.length === 1);
  await eventually(async () => (await addresses(c1)).join() === c1.host);
  t.hasStrict((await c1.http.get('/v1/kv/lock')).json[0], { Session: undefined, LockIndex: 1 });
  await c2.start();
  await c1.until('/v1/health/service/web?passing', (instances) => instances.length === 2);
  t.equal((await c2.stop('SIGTERM')).code, 0);
  // Not /v1/catalog/node/c2, which also finds a node whose random ID starts with "c2".
  await c1.until('/v1/catalog/nodes', (nodes) => nodes.every(({ Node }) => Node !== 'c2'));
});

t.test('with no server, ?cached keeps its answer, nothing looks empty, and changes are sent later', async (t) => {
  const cached = () => c1.http.get('/v1/health/service/web?cached');
  t.strictSame([(await cached()).headers['x-cache'], (await cached()).headers['x-cache']], ['MISS', 'HIT']);
  await Promise.all(cluster.servers.slice(1).map((server) => server.stop()));
  await eventually(async () => (await cached()).headers.age > 0);
  await cluster.servers[0].stop();
  const [plain, dns] = await Promise.all([
    c1.http.get('/v1/health/service/web'),
    lookUp(`${c1.host}:${PORTS.dns}`, 'web.service.consul'),
  ]);
  t.strictSame([plain.status, dns.rcode, (await cached()).json.length], [503, 'SERVFAIL', 1]);
  await must(c1.http.put('/v1/agent/service/register', { Name: 'web', ID: 'second' }));
  await Promise.all(cluster.servers.map((server) => server.start()));
  await c1.until('/v1/health/service/web?cached', (instances) => instances.length === 2);
});

t.test(
  'when its server comes back empty, a client agent registers again, and its copies and events go on',
  async (t) => {
    await cluster.stop();
    const ports = [`-bind=${cluster.subnet}.50`, `-serf-lan-port=${PORTS.serf_lan}`, `-server-port=${PORTS.server}`];
    const startServer = () =>
      agentFor(t, ['-dev', '-node=single', `-node-id=${'1'.repeat(8)}${'-1111'.repeat(4)}${'1'.repeat(8)}`, ...ports]);
    const server = await startServer();
    const { http } = await agentFor(t, [
      '-data-dir',
      scratchDirectory(),
      '-node=c',
      `-bind=${cluster.subnet}.51`,
      `-retry-join=${server.gossip}`,
    ]);
    const cachedPort = async () => (await http.get('/v1/catalog/service/web?cached')).json[0].ServicePort;
    for (let n = 0; n < 30; n++) await must(http.put('/v1/kv/a', `${n}`));
    await must(http.put('/v1/agent/service/register', { Name: 'own' }));
    await register(http, 'far', { Service: { Service: 'web', Port: 1 } });
    await must(http.put('/v1/event/fire/one'));
    t.equal(await cachedPort(), 1);
    t.equal((await http.send('HEAD', '/v1/kv/a')).status, 405);

    await server.stop();
    const again = await startServer();
    await register(again.http, 'far', { Service: { Service: 'web', Port: 2 } });
    await must(again.http.put('/v1/event/fire/two'));
    await waitFor(async () => (await cachedPort()) === 2, 20_000);
    await waitFor(async () => (await http.get('/v1/event/list')).json.length === 2, 20_000);
    await waitFor(async () => (await again.http.get('/v1/catalog/service/own')).json.length, 20_000);
  },
);

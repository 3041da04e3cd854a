import t from 'tap';
import { LoadTable } from '../../internal/monitoring/load-table.js';
import { defineQueryRoute } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { as, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { instance, lookUp, must, register } from '../support/discovery.js';
import { fleetFor } from '../support/fleet.js';
import { grpcClient } from '../support/grpc.js';
import { httpClient } from '../support/http.js';
import { serverFor } from '../support/server.js';

t.test('it sees the callers behind a client agent, by HTTP, gRPC and DNS', async (t) => {
  const { root, grant, client, address, rootToken } = await fleetFor(
    t,
    'telemetry { prometheus_retention_time = "1m" }',
  );
  const { token, created } = await grant(rule('key_prefix', '', 'write'));
  const caller = as(httpClient(`http://${address}`, { localAddress: '127.0.0.7' }), token);
  for (let n = 0; n < 30; n++) await must(caller.put(`/v1/kv/jobs/eu/${n}/state`, 'v'));
  await caller.get('/v1/kv/absent');
  await caller.get('/v1/kv/a?token=no-such-token');
  const top = async () => (await must(root.get('/v1/operator/top?sort=requests&limit=50'))).json;
  const first = await top();
  t.match(
    first.Sources.find(({ Address }) => Address === '127.0.0.7'),
    { Agent: 'client', Requests: 32 },
  );
  t.match(
    first.Tokens.find(({ AccessorID }) => AccessorID === created.AccessorID),
    { Requests: 31 },
  );
  t.match(
    first.Tokens.find(({ AccessorID }) => AccessorID === 'invalid'),
    { Requests: /^[12]$/ },
  );
  t.match(
    first.Routes.find(({ Route }) => Route === 'PUT /v1/kv/*key'),
    { Requests: 30 },
  );
  t.match(first.KeyPrefixes[0], { Prefix: 'jobs/eu/', Requests: 30 });
  t.notMatch(JSON.stringify(first), token);

  const requests = async () =>
    (await top()).Sources.filter(({ Address }) => Address === '127.0.0.1').reduce(
      (sum, each) => sum + each.Requests,
      0,
    );
  const before = await requests();
  await lookUp(client.dnsAddress, 'web.service.consul', 'A');
  await t.rejects(
    grpcClient(t, client.grpcAddress).read({
      id: { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name: 'grpc/k' },
    }),
  );
  t.equal((await requests()) - before, 3, 'these two, and the request for the figures');

  const env = { CONSUL_HTTP_ADDR: address, CONSUL_HTTP_TOKEN: rootToken };
  t.match(await praetor(['operator', 'top', '-sort=requests', '-window=5m'], { env }), {
    code: 0,
    stdout: /\n127\.0\.0\.7 +client +32 [\s\S]*\njobs\/eu\/ +30 /,
  });
  t.equal((await caller.get('/v1/operator/top')).status, 403);
  const operator = await grant('operator = "read"');
  const prefixesFor = async (http) => (await http.get('/v1/operator/top')).json.KeyPrefixes.map(({ Prefix }) => Prefix);
  t.ok((await prefixesFor(root)).includes('absent'));
  t.strictSame((await prefixesFor(operator)).sort(), ['', 'grpc/', 'jobs/eu/']);
  for (const query of ['window=1h', 'limit=0', 'sort=size'])
    t.equal((await root.get(`/v1/operator/top?${query}`)).status, 400);
  await waitFor(async () => {
    await caller.get('/v1/kv/a');
    return (await root.get('/v1/agent/metrics?format=prometheus')).text.includes(
      'consul_api_http_count{method="GET",path="v1_kv_"}',
    );
  });
});

t.test('processor time counts work, and not waiting', async (t) => {
  const spin = defineQueryRoute({
    path: '/test/spin',
    summary: 'Works for 50 ms, in steps',
    query: () => ({
      steps: (function* () {
        for (let step = 0; step < 200; step++) {
          for (const end = performance.now() + 0.25; performance.now() < end; );
          yield;
        }
        return { json: true };
      })(),
    }),
  });
  const { http } = await serverFor(t, { modules: [{ routes: [spin] }] });
  await must(http.get('/test/spin'));
  await http.get('/v1/kv/absent?index=99&wait=1s');
  const { Routes } = (await http.get('/v1/operator/top')).json;
  const timeOf = (wanted) => Routes.find(({ Route }) => Route === wanted).ProcessorMs;
  t.ok(timeOf('GET /test/spin') >= 50);
  t.ok(timeOf('GET /v1/kv/*key') < 900);
});

t.test('among 100,000 different callers, the heavy ones are found in bounded memory', async (t) => {
  const table = new LoadTable(0);
  const names = (name) => ({ source: name, token: name, route: 'r', keyPrefix: undefined });
  for (let n = 0; n < 100_000; n++) {
    const now = n * 4;
    table.add(names(`rare-${n}`), 1, 0.01, now);
    if (n % 50 === 0) table.add(names('frequent'), 1, 0.01, now);
    if (n % 5000 === 0) table.add(names('expensive'), 1, 100, now);
  }
  const { sources, total, windowMs } = table.summary(60_000, 400_000);
  t.ok(sources.size <= 200);
  t.match(
    { windowMs, ...Object.fromEntries(sources) },
    { windowMs: 60_000, frequent: { requests: 300 }, expensive: { processorMs: 300 } },
  );
  t.equal(total.requests, 15_303);
  t.equal(table.summary(60_000, 500_000).total.requests, 0);
});

t.test("usage counts services, instances and nodes, and blocks, as Consul's does", async (t) => {
  const { http, url } = await serverFor(t);
  await waitFor(async () => (await http.get('/v1/catalog/service/consul')).json.length === 1);
  await register(http, 'n1', instance('web', 'passing', { Connect: { Native: true } }));
  const { index } = await http.get('/v1/operator/usage');
  const waiting = http.get(`/v1/operator/usage?global&index=${index}`);
  await must(
    http.put('/v1/catalog/register', {
      Node: 'n2',
      Address: '192.0.2.1',
      Service: { Service: 'edge', Kind: 'mesh-gateway', Port: 1 },
    }),
  );
  t.match((await waiting).json.Usage.dc1, {
    Nodes: 3,
    Services: 3,
    ServiceInstances: 3,
    BillableServiceInstances: 1,
    ConnectServiceInstances: { 'connect-native': 1, 'connect-proxy': 0, 'mesh-gateway': 1 },
  });
  const { stdout } = await praetor(['operator', 'usage', 'instances', `-http-addr=${url}`]);
  t.match(
    stdout,
    /^Billable Service Instances Total: 1\n[\s\S]*\nServices +Service instances\n3 +1\n[\s\S]*\nTotal +3\n[\s\S]*\nmesh-gateway +1\n/,
  );
});

t.test('the rates of the last minutes are of the slots that have ended, with gaps for idle ones', async (t) => {
  const table = new LoadTable(0);
  for (const [source, requests, now] of [
    ['a', 10, 1000],
    ['b', 20, 2000],
    ['a', 50, 21_000],
    ['a', 99, 31_000],
  ])
    table.add({ source, token: '', route: '' }, requests, 0, now);
  t.same(table.rates(40_000, undefined, 32_000), [0, 3, 0, 5]);
  t.same(table.rates(40_000, ['sources', 'b'], 32_000), [0, 2, 0, 0]);
});

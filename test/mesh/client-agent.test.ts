import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { proxyFor } from '../support/ads.js';
import { BINARY, launch } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { filling } from '../support/envoy-mesh.js';
import { freePort } from '../support/loopback.js';
import { rotateRoot } from '../support/mesh.js';

const ROOTS = '/v1/agent/connect/ca/roots';
const cluster = await new TestCluster(t, ['-bootstrap']).start(1);
const [server] = cluster.servers;
const client = await cluster.startClient(
  '-grpc-port=18502',
  '-hcl',
  'alt_domain = "alt" performance { rpc_hold_timeout = "1s" }',
);
const { http } = client;
const { entry, local, sidecar } = filling(http);

t.test('the roots are made on first use, and a rotation ends a wait for them', async (t) => {
  const first = await must(http.get(ROOTS));
  t.equal(first.json.Roots.length, 1);
  t.match(await http.get(`${ROOTS}?index=${first.index}&wait=50ms`), { status: 200 });
  const waiting = http.get(`${ROOTS}?index=${first.index}`);
  await rotateRoot(server.http);
  t.equal((await waiting).json.Roots.length, 2);
});

t.test('an ingress gateway whose certificate is refused keeps its listeners', async (t) => {
  const withHosts = (length) => {
    const Services = [{ Name: 'site', Hosts: Array.from({ length }, (_, n) => `h${n}.example`) }];
    const Listeners = [{ Port: 443, Protocol: 'http', Services }];
    return entry('ingress-gateway', 'gate', { TLS: { Enabled: true }, Listeners });
  };
  await entry('service-defaults', 'site', { Protocol: 'http' });
  await local({ Kind: 'ingress-gateway', Name: 'gate' });
  await withHosts(252);
  const proxy = proxyFor(t, `${client.host}:18502`, 'gate');
  await proxy.until(({ routes }) => routes[443]);
  // The server takes it, for it does not know of this agent's second domain.
  await withHosts(254);
  t.match((await waitFor(() => proxy.status, PATIENCE_MS)).details, /at most 256 names/);
  t.equal(Object.keys(proxy.has.listener).length, 1);
});

t.test('while the servers are away, a proxy keeps its defaults and can start again', async (t) => {
  const Config = { bind_address: '127.0.0.1', bind_port: await freePort() };
  await entry('proxy-defaults', 'global', { Config });
  await local({ Name: 'db' });
  await sidecar('db', { DestinationServiceID: 'db' });
  const { ContentHash } = await client.until('/v1/agent/service/db-proxy', (json) => json.Proxy.Config);
  await must(http.get('/v1/agent/connect/ca/leaf/db'));
  const roots = await client.until(ROOTS, ({ Roots }) => Roots.length === 2);
  await sidecar('unread');
  await server.stop();

  const args = ['connect', 'proxy', '-http-addr', client.url, '-sidecar-for', 'db'];
  const [db, unread, plain, all, present] = await Promise.all(
    [...['db-proxy', 'unread-proxy', 'db'].map((id) => `/v1/agent/service/${id}`), '/v1/agent/services', ROOTS].map(
      (path) => http.get(path),
    ),
  );
  t.match(db.json, { ContentHash, Proxy: { Config } });
  t.match(unread, { status: 503, text: /defaults cannot be read/ });
  t.equal(plain.status, 200);
  t.match(all.json, { 'db-proxy': { Proxy: { Config } }, 'unread-proxy': { Port: 21_000 } });
  t.same(present.json, roots);
  t.same((await http.get(`${ROOTS}?index=${present.index}&wait=50ms`)).json, roots);
  const run = launch(process.execPath, [BINARY, ...args]);
  t.teardown(() => run.stop());
  await waitFor(() => run.stdout.includes('is ready') || run.code !== undefined, PATIENCE_MS);
  t.match(run.stdout, `127.0.0.1:${Config.bind_port}`);
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import * as xds from '@grpc/grpc-js-xds';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { meshFor } from '../support/envoy-mesh.js';
import { scratchDirectory } from '../support/server.js';

const mesh = await meshFor(t, { isGuarded: true });
const roots = (await must(mesh.root.get('/v1/agent/connect/ca/roots?pem=true'))).bytes;
const leafOf = async (name) => (await must(mesh.root.get(`/v1/agent/connect/ca/leaf/${name}`))).json;
const unchanged = (bytes) => bytes;

await mesh.entry('proxy-defaults', 'global', { Config: { protocol: 'grpc' } });
await mesh.local({ Name: 'web', Connect: { Native: true } });
const { token } = await mesh.grant(
  rule('service', 'web', 'write') + rule('service_prefix', '', 'read') + rule('node_prefix', '', 'read'),
);
const { CertPEM, PrivateKeyPEM } = await leafOf('web');
const config = {
  certificate_file: saved(CertPEM),
  private_key_file: saved(PrivateKeyPEM),
  ca_certificate_file: saved(roots),
};
process.env.GRPC_XDS_BOOTSTRAP = saved(
  JSON.stringify({
    xds_servers: [{ server_uri: mesh.address, channel_creds: [{ type: 'insecure' }], server_features: ['xds_v3'] }],
    node: { id: 'web', locality: {}, metadata: { token } },
    certificate_providers: { default: { plugin_name: 'file_watcher', config: { ...config, refresh_interval: '60s' } } },
  }),
);
// The library's own channel to the agent takes no options.
process.env.no_grpc_proxy = '127.0.0.1';
xds.register();
// A closed channel leaves the library's long timers running, and they would keep this process alive.
for (const name of ['setTimeout', 'setInterval']) {
  const start = globalThis[name];
  globalThis[name] = (run, ms, ...args) => (ms >= 60_000 ? start(run, ms, ...args).unref() : start(run, ms, ...args));
}

function saved(content) {
  const file = join(scratchDirectory(), 'file');
  writeFileSync(file, content);
  return file;
}

/** An instance that takes only callers of the mesh, and answers with its label. Resolves to what sets its health. */
async function backend(t, service, label, { identity = service, callers = new Set() } = {}) {
  const leaf = await leafOf(identity);
  const server = new grpc.Server();
  const answer = (call, done) => {
    callers.add(call.getAuthContext().sslPeerCertificate.subjectaltname);
    done(null, Buffer.from(label));
  };
  for (const method of ['Ask', 'Admin']) server.register(`/test.Echo/${method}`, answer, unchanged, unchanged, 'unary');
  const pair = { cert_chain: Buffer.from(leaf.CertPEM), private_key: Buffer.from(leaf.PrivateKeyPEM) };
  const secured = grpc.ServerCredentials.createSsl(roots, [pair], true);
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', secured);
  t.teardown(() => server.forceShutdown());
  const setHealth = (health) => mesh.native(service, port, health, { Meta: { label } });
  await setHealth('passing');
  return setHealth;
}

function dial(t, service) {
  // Without our TLS settings it would speak in the clear, which no backend answers.
  const secured = new xds.XdsChannelCredentials(grpc.credentials.createInsecure());
  const client = new grpc.Client(`xds:///${service}`, secured, { 'grpc.enable_http_proxy': 0 });
  t.teardown(() => client.close());
  const request = promisify(client.makeUnaryRequest).bind(client);
  const ask = (method = 'Ask', headers = {}) =>
    request(`/test.Echo/${method}`, unchanged, String, Buffer.of(), grpc.Metadata.fromHttp2Headers(headers), {
      deadline: Date.now() + 10_000,
    });
  const sample = (count) => Promise.all(Array.from({ length: count }, () => ask()));
  const reaches = (...labels) => waitFor(async () => String([...new Set(await sample(40))].sort()) === String(labels));
  return { ask, sample, reaches };
}

t.test('calls go where the router says, over mutual TLS', async (t) => {
  const callers = new Set();
  await backend(t, 'shop', 'shop', { callers });
  await backend(t, 'admin', 'admin');
  const Routes = [{ PathExact: '/test.Echo/Admin' }, { Header: [{ Name: 'x-staff', Exact: 'yes' }] }].map((HTTP) => ({
    Match: { HTTP },
    Destination: { Service: 'admin', RequestTimeout: '9s', NumRetries: 2, RetryOn: ['unavailable'] },
  }));
  await mesh.entry('service-router', 'shop', { Routes });
  const { ask } = dial(t, 'shop');
  t.same([await ask(), await ask('Admin'), await ask('Ask', { 'x-staff': 'yes' })], ['shop', 'admin', 'admin']);
  t.match([...callers], [/^URI:spiffe:.*\/svc\/web/]);
});

t.test("an instance with another service's certificate gets no call", async (t) => {
  const callers = new Set();
  await backend(t, 'bank', 'impostor', { identity: 'shop', callers });
  await t.rejects(dial(t, 'bank').ask(), { code: grpc.status.UNAVAILABLE, details: /No connection established/ });
  t.equal(callers.size, 0);
});

t.test('calls follow health', async (t) => {
  const setHealth = await backend(t, 'stock', 'a');
  await backend(t, 'stock', 'b');
  const { reaches } = dial(t, 'stock');
  await t.resolves(reaches('a', 'b'));
  await setHealth('critical');
  await t.resolves(reaches('b'));
  await setHealth('passing');
  await t.resolves(reaches('a', 'b'));
});

t.test('calls follow a split, and none fails while it changes', async (t) => {
  const labels = ['v1', 'v2'];
  for (const label of labels) await backend(t, 'cart', label);
  const Subsets = Object.fromEntries(labels.map((label) => [label, { Filter: `Service.Meta.label == "${label}"` }]));
  await mesh.entry('service-resolver', 'cart', { Subsets, DefaultSubset: 'v1' });
  const { sample } = dial(t, 'cart');
  const failures = [];
  const share = async (count) => {
    const answers = await sample(count).catch((error) => void failures.push(error.message));
    return answers.filter((label) => label === 'v2').length / count;
  };
  const split = (...weights) =>
    mesh.entry('service-splitter', 'cart', {
      Splits: weights.map((Weight, position) => ({ Weight, ServiceSubset: labels[position] })),
    });
  t.equal(await share(40), 0);
  await split(80, 20);
  await waitFor(() => share(40));
  const measured = await share(600);
  t.ok(measured > 0.1 && measured < 0.3, `${measured} is within six standard deviations of a fifth`);
  await split(0, 100);
  await waitFor(async () => (await share(40)) === 1);
  t.same(failures, []);
});

t.test('calls fail over, and come back', async (t) => {
  const setHealth = await backend(t, 'pay', 'first');
  await backend(t, 'spare', 'spare');
  await mesh.entry('service-resolver', 'pay', { Failover: { '*': { Service: 'spare' } } });
  const { reaches } = dial(t, 'pay');
  await t.resolves(reaches('first'));
  await setHealth('critical');
  await t.resolves(reaches('spare'));
  await setHealth('passing');
  await t.resolves(reaches('first'));
});

t.test('the library takes every load balancer', async (t) => {
  for (const Policy of ['random', 'least_request', 'ring_hash', 'maglev']) {
    const service = Policy.replace('_', '-');
    await backend(t, service, Policy);
    await mesh.entry('service-resolver', service, { LoadBalancer: { Policy } });
    t.equal(await dial(t, service).ask(), Policy);
  }
  t.same(mesh.logged, []);
});

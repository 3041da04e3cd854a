import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromJsonString, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { ROOT, rule } from '../support/acl.js';
import { proxyFor } from '../support/ads.js';
import { praetor } from '../support/binary.js';
import { envoyType, registry } from '../support/envoy-api.js';
import { filling, meshFor } from '../support/envoy-mesh.js';
import { addressOf, allAt, objections } from '../support/envoy-rules.js';
import { freePort } from '../support/loopback.js';
import { faultsIn } from '../support/pgv.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { makePki } from '../support/tls.js';

const Bootstrap = envoyType('config.bootstrap.v3.Bootstrap');
const mesh = await meshFor(t, { isGuarded: true });
const env = {
  CONSUL_HTTP_ADDR: mesh.url,
  CONSUL_HTTP_TOKEN: ROOT,
  CONSUL_GRPC_ADDR: mesh.address,
  HOST_IP: '127.0.0.9',
};
const envoy = (...args) => praetor(['connect', 'envoy', ...args], { env });

await mesh.local({ Name: 'web', Port: 8080, Connect: { SidecarService: {} } });

/** It throws on whatever Envoy would refuse. */
function parsed(text) {
  const value = toBinary(Bootstrap, fromJsonString(Bootstrap, text, { registry }));
  const json = JSON.parse(text);
  const { clusters, listeners } = json.static_resources;
  const references = [...allAt(listeners, 'cluster'), ...allAt(json.dynamic_resources, 'cluster_name')];
  const faults = [
    ...faultsIn({ typeUrl: Bootstrap.typeName, value }),
    ...[...clusters, ...listeners].flatMap(objections),
    ...references.filter((wanted) => !clusters.some(({ name }) => name === wanted)),
  ];
  if (faults.length > 0) throw new Error(faults.join('\n'));
  return json;
}

async function bootstrap(...args) {
  const { code, stdout, stderr } = await envoy('-bootstrap', ...args);
  if (code !== 0) throw new Error(stderr);
  return parsed(stdout);
}

/** Connects with nothing but what the file says. */
function startFrom(t, { node, static_resources: { clusters }, dynamic_resources: dynamic }) {
  const { value: token } = allAt(dynamic, 'initial_metadata').find(({ key }) => key === 'x-consul-token');
  return proxyFor(t, addressOf(allAt(clusters[0], 'address')[0]), node.id, { token, node });
}

t.test("a sidecar's file leads to its configuration", async (t) => {
  const file = await bootstrap('-sidecar-for', 'web', '-admin-bind', 'localhost:19001');
  t.match(file.node, { id: 'web-sidecar-proxy', cluster: 'web' });
  t.equal(addressOf(file.admin.address), '127.0.0.1:19001');
  t.ok(await startFrom(t, file).until(({ secret }) => secret['leaf:default/web']));
});

t.test("with TLS, the agent's certificate must be for its address", async (t) => {
  const pki = await makePki('-client');
  const stem = 'dc1-client-consul-0';
  const { static_resources: resources } = await bootstrap(
    ...['-sidecar-for', 'web', '-grpc-addr', 'https://localhost:8503', '-grpc-ca-file', pki.path('consul-agent-ca')],
    ...['-client-cert', pki.path(stem), '-client-key', pki.path(`${stem}-key`)],
  );
  t.same(allAt(resources, 'validation_context'), [
    {
      trusted_ca: { inline_string: pki.ca },
      match_typed_subject_alt_names: [{ san_type: 'DNS', matcher: { exact: 'localhost' } }],
    },
  ]);
  t.same(allAt(resources, 'private_key'), [{ inline_string: pki.identity(stem).key }]);
});

t.test("without an address, the port is the agent's, or 8502 if the token may not ask", async (t) => {
  const pki = await makePki('-server');
  const [plain, secure] = [await freePort(), await freePort()];
  const [cert, key] = ['', '-key'].map((end) => pki.path(`dc1-server-consul-0${end}`));
  const { url, http } = await serverFor(t, {
    ports: { grpc: plain },
    config: `ports { grpc_tls = ${secure} } tls { grpc { cert_file = "${cert}" key_file = "${key}" } }`,
  });
  await filling(http).local({ Name: 'web', Port: 8080, Connect: { SidecarService: {} } });
  const { token } = await mesh.grant(rule('service_prefix', 'web', 'write'));
  const addressWith = async (...args) => {
    const line = ['connect', 'envoy', '-bootstrap', '-sidecar-for', 'web', ...args];
    const [agent] = parsed((await praetor(line)).stdout).static_resources.clusters;
    return [addressOf(allAt(agent, 'address')[0]), 'transport_socket' in agent];
  };
  t.same(await addressWith('-http-addr', url), [`127.0.0.1:${plain}`, false]);
  t.same(await addressWith('-http-addr', url, '-grpc-ca-file', pki.path('consul-agent-ca')), [
    `127.0.0.1:${secure}`,
    true,
  ]);
  t.same(await addressWith('-http-addr', mesh.url, '-token', token), ['127.0.0.1:8502', false]);
});

t.test('the options for statistics are in it, also those of proxy-defaults', async (t) => {
  await mesh.entry('proxy-defaults', 'global', { Config: { envoy_prometheus_bind_addr: '127.0.0.1:9102' } });
  const Config = {
    envoy_statsd_url: `udp://\${HOST_IP}:8125`,
    envoy_dogstatsd_url: 'unix:///run/dog.sock',
    envoy_stats_bind_addr: '127.0.0.1:9103',
    envoy_ready_bind_addr: '127.0.0.1:9104',
    envoy_stats_tags: ['team=a=b', 'canary', 'local_cluster=mine'],
    envoy_stats_flush_interval: '1500ms',
    envoy_extra_static_clusters_json: '{"name": "a"}, {"name": "b"}',
  };
  await mesh.sidecar('api', { Config });
  const file = await bootstrap('-proxy-id', 'api-proxy');
  t.same(allAt(file.static_resources.listeners, 'port_value'), [9102, 9103, 9104]);
  t.same(
    file.static_resources.clusters.map(({ name }) => name),
    ['local_agent', 'self_admin', 'a', 'b'],
  );
  t.same(
    file.stats_sinks.map(({ typed_config: { address } }) => addressOf(address)),
    ['127.0.0.9:8125', '/run/dog.sock'],
  );
  t.same(allAt(file.stats_config, 'fixed_value'), ['a=b', '1', 'mine', 'api', 'default', 'dc1']);
  t.equal(file.stats_flush_interval, '1.5s');
});

t.test('a gateway can be registered on the way', async (t) => {
  for (const [kind, flags, addresses] of [
    ['mesh', ['-address', '127.0.0.2:8443', '-wan-address', '127.0.0.3:443'], ['127.0.0.2:8443']],
    ['terminating', ['-bind-address', 'own=127.0.0.4:8444'], ['127.0.0.4:8444']],
    ['ingress', [], []],
  ]) {
    const file = await bootstrap('-gateway', kind, '-register', ...flags);
    t.equal(file.node.id, `${kind}-gateway`);
    const { has, until } = startFrom(t, file);
    await until();
    t.same(
      Object.values(has.listener).map(({ address }) => addressOf(address)),
      addresses,
    );
  }
  t.equal((await bootstrap('-gateway', 'mesh')).node.id, 'mesh-gateway');
});

t.test('the program gets a private file, which is gone afterwards, and gives its exit code', async (t) => {
  const program = join(scratchDirectory(), 'envoy');
  writeFileSync(program, '#!/bin/sh\ncat "$2"\necho "$@" >&2\nls -l "$2" >&2\nexit 7\n', { mode: 0o755 });
  const { code, stdout, stderr } = await envoy('-sidecar-for', 'web', '-envoy-binary', program, '--', '-l', 'debug');
  t.equal(code, 7);
  t.equal(parsed(stdout).node.id, 'web-sidecar-proxy');
  t.match(stderr, /^--config-path \S+ --disable-hot-restart -l debug\n-rw-------/);
  t.notOk(existsSync(stderr.split(' ')[1]));
});

t.test('a mistake is named', async (t) => {
  await mesh.sidecar('slow', { Config: { envoy_stats_flush_interval: '5m' } });
  for (const [line, message] of [
    ['-bootstrap', 'give -sidecar-for'],
    ['-bootstrap -proxy-id web', 'neither a proxy nor a gateway'],
    ['-bootstrap -proxy-id slow-proxy', 'envoy_stats_flush_interval must be'],
    ['-bootstrap -sidecar-for web -register', '-register needs -gateway'],
    ['-bootstrap -sidecar-for web -admin-bind admin.example:1', 'must be an IP address'],
    ['-bootstrap -sidecar-for web -grpc-addr https://127.0.0.1:1', 'needs -grpc-ca-file'],
    [`-sidecar-for web -envoy-binary ${scratchDirectory()}/absent`, 'was not found'],
  ])
    t.match(await envoy(...line.split(' ')), { code: 1, stdout: /^$/, stderr: message }, line);
});

t.test('it takes the flags that Nomad passes', async (t) => {
  const nomad = [
    '-grpc-addr',
    'unix://alloc/tmp/consul_grpc.sock',
    '-admin-bind',
    '127.0.0.2:19001',
    '-envoy-version',
    '1.26.2',
  ];
  const sidecar = await bootstrap(...nomad, '-address', '127.0.0.1:19101', '-proxy-id', 'web-sidecar-proxy');
  t.strictSame(allAt(sidecar.static_resources.clusters[0], 'pipe'), [{ path: 'alloc/tmp/consul_grpc.sock' }]);
  await mesh.local({ Name: 'nomad-edge', Kind: 'ingress-gateway' });
  const listenersWith = async (...flags) =>
    (
      await bootstrap(...nomad, '-gateway', 'ingress', '-proxy-id', 'nomad-edge', ...flags)
    ).static_resources.listeners.flatMap(({ name, address }) => (name.includes('ready') ? addressOf(address) : []));
  t.strictSame(await listenersWith('-address', '127.0.0.1:19101'), ['127.0.0.1:19101']);
  t.strictSame(await listenersWith('-address', '127.0.0.1:0'), []);
  t.strictSame(await listenersWith('-envoy-ready-bind-address', '127.0.0.1', '-envoy-ready-bind-port', '21'), [
    '127.0.0.1:21',
  ]);
  const logging = await envoy('-bootstrap', '-sidecar-for', 'web', '-admin-access-log-path', '/dev/stderr');
  t.has(JSON.parse(logging.stdout).admin, { access_log: [{ typed_config: { path: '/dev/stderr' } }] });
  t.match(await envoy('-bootstrap', '-sidecar-for', 'web', '-envoy-version', '1.18.0'), {
    code: 1,
    stderr: 'Envoy 1.24 and later',
  });
});

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request } from 'node:https';
import { join } from 'node:path';
import t from 'tap';
import { KubernetesApi } from '../../internal/lib/kubernetes/api.js';
import { findCluster } from '../../internal/lib/kubernetes/kubeconfig.js';
import { DENY, ROOT } from '../support/acl.js';
import { agentFor, BINARY, durable, launch, praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { eventually, kubernetesFor, sliceOf, syncFor } from '../support/kubernetes.js';
import { scratchDirectory } from '../support/server.js';
import { withoutPackages } from '../support/without-packages.js';

const SERVICES = '/api/v1/namespaces/default/services';
const SLICES = '/apis/discovery.k8s.io/v1/namespaces/default/endpointslices';

const [kubernetes, agent] = await Promise.all([kubernetesFor(t), agentFor(t, ['-dev', '-hcl', DENY])]);
const { call, send } = kubernetes;
const root = { 'X-Consul-Token': ROOT };
const put = async (path, body) => (await must(agent.http.put(`/v1/${path}`, body, root))).json;
const health = async (name, search = '') => (await agent.http.get(`/v1/health/service/${name}${search}`, root)).json;
const shows = (name, ...lines) =>
  eventually(async () => {
    const found = (await health(name)).map(
      ({ Service, Checks }) => `${Service.Address}:${Service.Port} ${Checks[0].Status}`,
    );
    if (found.sort().join() !== lines.join()) throw new Error(`${name} has ${found}`);
    return true;
  });
const addService = (name, spec = {}, annotations = {}) =>
  call('POST', SERVICES, { metadata: { name, annotations }, spec: { ports: [{ name: 'http', port: 80 }], ...spec } });
const externalName = async (name) => (await send('GET', `${SERVICES}/${name}`)).json.spec?.externalName;
const register = (Service, Node = 'vm') => put('catalog/register', { Node, Address: '10.2.0.1', Service: { Service } });

/** Between the sync and the API server. It makes pages small, and `interfere` may answer in the server's place. */
const proxy = { interfere: undefined, open: new Set(), pages: 0 };
const proxyServer = createServer(kubernetes.identity, (incoming, outgoing) => {
  if (proxy.interfere?.(incoming, outgoing)) return;
  if (incoming.url.includes('continue=')) proxy.pages++;
  if (incoming.url.includes('watch=')) proxy.open.add(outgoing);
  const { method, headers } = incoming;
  const onward = request(
    kubernetes.url + incoming.url.replace('limit=500', 'limit=2'),
    { method, headers, ca: kubernetes.ca },
    (answer) => {
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer
        .on('error', () => outgoing.destroy())
        .on('data', (chunk) => outgoing.writableEnded || outgoing.write(chunk))
        .on('end', () => outgoing.end());
    },
  );
  incoming.pipe(onward.on('error', () => outgoing.destroy()));
  outgoing.on('close', () => proxy.open.delete(outgoing) && onward.destroy());
});
await once(proxyServer.listen(0, kubernetes.host), 'listening');
t.teardown(() => proxyServer.close().closeAllConnections());

const rules = (more = '') => `resource_prefix "core" "Lease" "kubernetes/" { policy = "write" }
  node_prefix "" { policy = "read" } node "k8s-sync" { policy = "write" } service_prefix "" { policy = "write" } ${more}`;
const policy = await put('acl/policy', { Name: 'sync', Rules: rules() });
const { SecretID } = await put('acl/token', { Policies: [{ Name: 'sync' }] });
const tokenFile = join(scratchDirectory(), 'token');
writeFileSync(tokenFile, kubernetes.adminToken);
const kubeconfig = kubernetes.kubeconfigOf(
  'proxy',
  { server: `https://${kubernetes.host}:${proxyServer.address().port}` },
  { tokenFile },
);
// As for kubectl, a file that is absent is passed over, and the first current context wins.
const files = `/absent:${kubeconfig}:${kubernetes.kubeconfig}`;
const start = () => syncFor(t, files, agent, `-token=${SecretID}`, '-custom-resources=false');
let sync = start();

t.test("a Service's endpoints become instances, with readiness as health", async (t) => {
  await addService('web');
  await call('POST', SLICES, sliceOf('web', { '10.1.0.1': true, '10.1.0.2': false }));
  await shows('web-default', '10.1.0.1:8080 passing', '10.1.0.2:8080 critical');
  t.match((await health('web-default'))[0], {
    Node: { Node: 'k8s-sync' },
    Service: {
      Tags: ['k8s'],
      Meta: { 'external-source': 'kubernetes', 'external-k8s-ns': 'default', 'port-http': '8080' },
    },
  });
  await call('PUT', `${SLICES}/web`, sliceOf('web', { '10.1.0.2': true, '10.1.0.3': true }));
  await shows('web-default', '10.1.0.2:8080 passing', '10.1.0.3:8080 passing');
  await put('catalog/deregister', { Node: 'k8s-sync' });
  await shows('web-default', '10.1.0.2:8080 passing', '10.1.0.3:8080 passing');
});

t.test("Consul's annotations apply, and a faulty one is only left out", async (t) => {
  const given = { name: 'shop', port: 'admin', tags: 'a,b\\,c', 'meta-team': 'blue', 'meta-no.dots': 'x' };
  const annotations = Object.fromEntries(
    Object.entries(given).map(([key, value]) => [`consul.hashicorp.com/service-${key}`, value]),
  );
  const ports = [
    { name: 'http', port: 80 },
    { name: 'admin', port: 81 },
  ];
  await addService('noted', { ports }, annotations);
  await call('POST', SLICES, sliceOf('noted', { '10.1.1.1': true }, { ports }));
  await shows('shop', '10.1.1.1:81 passing');
  t.match((await health('shop'))[0].Service, { Tags: ['k8s', 'a', 'b,c'], Meta: { team: 'blue' } });
  t.match(sync.stdout, 'service-meta-no.dots is left out');
  await call('PATCH', `${SERVICES}/noted`, {
    metadata: { annotations: { 'consul.hashicorp.com/service-sync': 'false' } },
  });
  await shows('shop');
});

t.test('the other types of Service are registered where they can be reached', async () => {
  const addresses = [{ type: 'InternalIP', address: '10.3.0.1' }];
  await call('POST', '/api/v1/nodes', { metadata: { name: 'worker' }, status: { addresses } });
  await addService('port', { type: 'NodePort', ports: [{ name: 'http', port: 80, nodePort: 30_080 }] });
  await call('POST', SLICES, sliceOf('port', { '10.1.2.1': true, '10.1.2.2': false }));
  await shows('port-default', '10.3.0.1:30080 passing');
  await call('PATCH', '/api/v1/nodes/worker/status', {
    status: { addresses: [...addresses, { type: 'ExternalIP', address: '192.0.2.7' }] },
  });
  await shows('port-default', '192.0.2.7:30080 passing');
  await addService('balanced', { type: 'LoadBalancer' });
  await call('PATCH', `${SERVICES}/balanced/status`, {
    status: { loadBalancer: { ingress: [{ hostname: 'lb.example' }] } },
  });
  await shows('balanced-default', 'lb.example:80 critical');
  await addService('outside', { externalIPs: ['192.0.2.8'] });
  await shows('outside-default', '192.0.2.8:80 critical');
  await call('DELETE', `${SERVICES}/outside`);
  await shows('outside-default');
});

t.test("Praetor's services become ExternalName Services, and nothing goes round", async (t) => {
  for (const name of ['web', 'not_valid', 'secret', 'Db']) await register(name);
  t.equal(await eventually(() => externalName('db')), 'db.service.consul');
  await eventually(() => /default\/web exists/.test(sync.stdout) && /not_valid.*not a valid name/.test(sync.stdout));
  await call('DELETE', `${SERVICES}/db`);
  await eventually(() => externalName('db'));
  t.same(await health('db-default'), []);
  t.equal(await externalName('web-default'), undefined);
  for (const ServiceID of ['web', 'Db']) await put('catalog/deregister', { Node: 'vm', ServiceID });
  await eventually(async () => !(await externalName('db')));
  t.equal((await call('GET', `${SERVICES}/web`)).spec.type, 'ClusterIP');
});

t.test("a delete's preconditions reach the API server, and another Praetor's Service is left alone", async (t) => {
  const api = new KubernetesApi(await findCluster({ path: kubernetes.kubeconfig }), new AbortController().signal);
  await t.rejects(api.call('DELETE', `${SERVICES}/web`, { body: { preconditions: { uid: 'another' } } }), {
    status: 409,
  });
  const metadata = { name: 'theirs', annotations: { 'praetor.internal/installation': 'staging' } };
  await call('POST', SERVICES, { metadata, spec: { type: 'ExternalName', externalName: 'theirs.example' } });
  await register('theirs');
  await eventually(() => /default\/theirs exists/.test(sync.stdout));
  t.equal(await externalName('theirs'), 'theirs.example');
});

t.test('a service that the ACLs hide keeps its Service', async (t) => {
  await put(`acl/policy/${policy.ID}`, { Name: 'sync', Rules: rules('service "secret" { policy = "deny" }') });
  await eventually(() => sync.stdout.includes('the ACLs hide some services'));
  t.ok(await externalName('secret'));
  await put('catalog/deregister', { Node: 'vm', ServiceID: 'secret' });
  await put(`acl/policy/${policy.ID}`, { Name: 'sync', Rules: rules() });
  await eventually(async () => !(await externalName('secret')));
});

t.test(
  'it survives an expired watch, throttling, a refusal and a restart, and removes nothing meanwhile',
  async (t) => {
    const stays = async () => t.equal((await health('port-default')).length, 1);
    const { index } = await agent.http.get('/v1/health/service/port-default', root);
    const change = async (n) => {
      await call('PUT', `${SLICES}/web`, sliceOf('web', { [`10.1.9.${n}`]: true }));
      await shows('web-default', `10.1.9.${n}:8080 passing`);
    };
    let throttled = 0;
    proxy.interfere = (_, outgoing) => throttled++ < 3 && outgoing.writeHead(429, { 'Retry-After': '1' }).end();
    for (const watch of proxy.open)
      watch.end(`${JSON.stringify({ type: 'ERROR', object: { code: 410, message: 'too old' } })}\n`);
    await change(1);
    t.ok(throttled > 3 && proxy.pages > 0);
    t.notMatch(sync.stdout, 'cannot be followed');

    await sync.stop('SIGTERM');
    proxy.interfere = ({ url }, outgoing) =>
      url.includes('endpointslices') && outgoing.writeHead(403).end('{"message":"forbidden"}');
    sync = start();
    await eventually(() => /403: forbidden/.test(sync.stdout) && /synced to Kubernetes/.test(sync.stdout));
    await stays();
    proxy.interfere = undefined;
    await change(2);

    await kubernetes.stop();
    await register('meanwhile');
    await eventually(() => sync.stdout.includes('cannot reach Kubernetes'));
    await stays();
    await kubernetes.start();
    await change(3);
    await eventually(() => externalName('meanwhile'));
    t.equal((await agent.http.get('/v1/health/service/port-default', root)).index, index);
  },
);

t.test('while Praetor is away its Services stay, and namespaces can be mirrored', async (t) => {
  await sync.stop('SIGTERM');
  await call('POST', '/api/v1/namespaces', { metadata: { name: 'team' } });
  const args = durable(scratchDirectory());
  const other = await agentFor(t, args);
  const flags = [
    '-enable-k8s-namespace-mirroring',
    '-k8s-namespace-mirroring-prefix=k8s-',
    '-add-k8s-namespace-suffix=false',
  ];
  const own = syncFor(
    t,
    kubernetes.kubeconfig,
    other,
    ...flags,
    '-custom-resources=false',
    '-k8s-write-namespace=team',
    '-k8s-service-prefix=p-',
  );
  await eventually(async () => (await other.http.get('/v1/health/service/web?ns=k8s-default')).json.length === 1);
  const path = '/api/v1/namespaces/team/services/p-consul';
  const { uid } = (await eventually(() => call('GET', path))).metadata;
  await other.stop();
  await eventually(() => own.stdout.includes('no longer leads'));
  await agentFor(t, [...args, `-http-port=${other.address.split(':')[1]}`]);
  await call('DELETE', `${SERVICES}/web`);
  await eventually(async () => (await other.http.get('/v1/health/service/web?ns=k8s-default')).json.length === 0);
  t.equal((await call('GET', path)).metadata.uid, uid);
});

t.test('provider=k8s finds running pods', async (t) => {
  const port = Number(String(agent.gossip).split(':')[1]);
  const pods = '/api/v1/namespaces/default/pods';
  for (const [name, phase] of [
    ['running', 'Running'],
    ['pending', 'Pending'],
  ]) {
    const metadata = {
      name,
      labels: { app: 'praetor' },
      annotations: { 'consul.hashicorp.com/auto-join-port': 'serf' },
    };
    await call('POST', pods, {
      metadata,
      spec: { containers: [{ name: 'c', image: 'none', ports: [{ name: 'serf', containerPort: port }] }] },
    });
    await call('PATCH', `${pods}/${name}/status`, {
      status: { phase, podIP: name === 'running' ? '127.0.0.1' : '127.0.0.2' },
    });
  }
  const query = `provider=k8s kubeconfig=${kubernetes.kubeconfig} label_selector="app=praetor"`;
  const client = await agentFor(t, [
    '-node=joiner',
    '-bind=127.0.0.1',
    '-data-dir',
    scratchDirectory(),
    '-retry-join',
    query,
  ]);
  await eventually(async () => (await agent.http.get('/v1/agent/members', root)).json.length === 2);
  t.match(client.stdout, `"addresses":["127.0.0.1:${port}"]`);
});

t.test('the auth method has the real API server review a token', async (t) => {
  for (const name of ['reviewer', 'billing'])
    await call('POST', '/api/v1/namespaces/default/serviceaccounts', { metadata: { name } });
  const rbac = '/apis/rbac.authorization.k8s.io/v1';
  const metadata = { name: 'reviewer' };
  const needed = [
    { apiGroups: ['authentication.k8s.io'], resources: ['tokenreviews'], verbs: ['create'] },
    { apiGroups: [''], resources: ['serviceaccounts'], verbs: ['get'] },
  ];
  await call('POST', `${rbac}/clusterroles`, { metadata, rules: needed });
  const subjects = [{ kind: 'ServiceAccount', namespace: 'default', ...metadata }];
  await call('POST', `${rbac}/clusterrolebindings`, {
    metadata,
    subjects,
    roleRef: { kind: 'ClusterRole', ...metadata },
  });
  const Config = {
    Host: kubernetes.url,
    CACert: kubernetes.ca,
    ServiceAccountJWT: await kubernetes.tokenOf('default', 'reviewer'),
  };
  await put('acl/auth-method', { Name: 'k8s', Type: 'kubernetes', Config });
  await put('acl/binding-rule', {
    AuthMethod: 'k8s',
    BindType: 'service',
    BindName: ['$', '{serviceaccount.name}'].join(''),
  });
  const logIn = (BearerToken) => agent.http.send('POST', '/v1/acl/login', { AuthMethod: 'k8s', BearerToken });
  const token = await kubernetes.tokenOf('default', 'billing');
  t.match((await eventually(() => must(logIn(token)))).json, { ServiceIdentities: [{ ServiceName: 'billing' }] });
  t.match(await logIn(`${token.slice(0, -8)}AAAAAAAA`), { status: 403 });
  t.match(await logIn(kubernetes.adminToken), { status: 403 }, 'a user is no service account');
  await call('DELETE', '/api/v1/namespaces/default/serviceaccounts/billing');
  await eventually(async () => (await logIn(token)).status >= 400);
});

t.test('without a cluster, or without the library, it says so', async (t) => {
  const { nodeArgs } = withoutPackages(/^@kubernetes\//);
  t.match(await launch(process.execPath, [...nodeArgs, BINARY, 'kubernetes', 'sync']).exited, {
    code: 1,
    stderr: 'optional dependencies',
  });
  t.match(await praetor(['kubernetes', 'sync'], { env: { KUBECONFIG: '/absent' } }), {
    code: 1,
    stderr: 'no Kubernetes cluster was found',
  });
  t.match(await praetor(['kubernetes', 'sync', '-context=typo'], { env: { KUBECONFIG: kubeconfig } }), {
    code: 1,
    stderr: 'context "typo"',
  });
});

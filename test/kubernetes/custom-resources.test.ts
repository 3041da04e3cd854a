import t from 'tap';
import { DENY, ROOT } from '../support/acl.js';
import { agentFor, praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { eventually, kubernetesFor, syncFor } from '../support/kubernetes.js';
import { programFor } from '../support/programs.js';
import { inRepository } from '../support/repository.js';

const CONSUL = '/apis/consul.hashicorp.com/v1alpha1';
const DEFINITIONS = '/apis/apiextensions.k8s.io/v1/customresourcedefinitions';

const [kubernetes, agent] = await Promise.all([kubernetesFor(t), agentFor(t, ['-dev', '-hcl', DENY])]);
const { kubectl, call, send } = kubernetes;
const root = { 'X-Consul-Token': ROOT };
const entry = (path) => agent.http.get(`/v1/config/${path}`, root);
const cli = (args, stdin?) =>
  praetor(args, { stdin, env: { CONSUL_HTTP_ADDR: agent.address, CONSUL_HTTP_TOKEN: ROOT } });

const objectOf = (kind, name, spec, metadata = {}) => ({
  apiVersion: 'consul.hashicorp.com/v1alpha1',
  kind,
  metadata: { name, ...metadata },
  spec,
});
const pathOf = (plural, name = '', namespace = 'default') => `${CONSUL}/namespaces/${namespace}/${plural}/${name}`;
const synced = async (path) => (await call('GET', path)).status?.conditions[0];
const reaches = (path, reason) =>
  eventually(async () => [await synced(path)].find((condition) => condition?.reason === reason));
const goes = (path) => eventually(async () => (await send('GET', path)).status === 404);
async function create(plural, object, reason = 'Synced') {
  const { name, namespace } = object.metadata;
  await call('POST', pathOf(plural, '', namespace), object);
  return await reaches(pathOf(plural, name, namespace), reason);
}

const startController = (t) =>
  programFor(t, [process.execPath, inRepository('dist/examples/rollout/main.js')], {
    env: { CONSUL_GRPC_ADDR: agent.grpcAddress, CONSUL_HTTP_TOKEN: ROOT, LEASE_MS: '2000' },
  });

// As Consul's chart would have left it.
await call('POST', DEFINITIONS, {
  metadata: { name: 'meshes.consul.hashicorp.com' },
  spec: {
    ...{ group: 'consul.hashicorp.com', scope: 'Namespaced', names: { kind: 'Mesh', plural: 'meshes' } },
    versions: [{ name: 'v1alpha1', served: true, storage: true, schema: { openAPIV3Schema: { type: 'object' } } }],
  },
});
await call('POST', '/api/v1/namespaces', { metadata: { name: 'other' } });
const flags = [`-token=${ROOT}`, '-to-consul=false', '-to-k8s=false'];
const replicas = [1, 2].map(() => syncFor(t, kubernetes.kubeconfig, agent, ...flags));
const logs = () => replicas.map(({ stdout }) => stdout).join('');
await eventually(() => logs().match(/its custom resources are synced/g)?.length === 9);

t.test('a CRD of another program is taken over only if it asks for that', async (t) => {
  t.match(logs(), 'meshes.consul.hashicorp.com was installed by another program');
  await call('PATCH', `${DEFINITIONS}/meshes.consul.hashicorp.com`, {
    metadata: { annotations: { 'praetor.internal/adopt': 'true' } },
  });
  await eventually(() => logs().includes('"crd":"meshes.consul.hashicorp.com"'));
  await create('meshes', objectOf('Mesh', 'mesh', { transparentProxy: { meshDestinationsOnly: true } }));
});

t.test("kubectl applies Consul's manifests, in any order, and a registered type's", async (t) => {
  for (const version of ['v1', 'v2'])
    t.match(await cli(['type', 'register', inRepository(`examples/rollout/proto/deploy/${version}/rollout.proto`)]), {
      code: 0,
    });
  await eventually(
    () => logs().includes('deployrolloutv2s.praetor.internal') && logs().includes('deployrollouts.praetor.internal'),
  );
  const items = [
    objectOf('ServiceRouter', 'web', {
      routes: [{ match: { http: { pathPrefix: '/a' } }, destination: { requestTimeout: '5s' } }],
    }),
    ...['web', 'web-next'].map((name) => objectOf('ServiceDefaults', name, { protocol: 'http' })),
    objectOf('ServiceResolver', 'db', { connectTimeout: '15s', failover: { '*': { datacenters: ['dc2'] } } }),
    objectOf('ProxyDefaults', 'global', { config: { envoy_prometheus_bind_addr: '0.0.0.0:9102' } }),
    objectOf('ServiceIntentions', 'any', { destination: { name: '*' }, sources: [{ name: 'web', action: 'deny' }] }),
    objectOf('IngressGateway', 'in', { listeners: [{ port: 80, protocol: 'http', services: [{ name: 'web' }] }] }),
    objectOf('TerminatingGateway', 'out', { services: [{ name: 'db', caFile: '/ca.pem' }] }),
    objectOf('ControlPlaneRequestLimit', 'limit', {
      mode: 'enforcing',
      readRate: -1,
      writeRate: -1,
      kv: { readRate: 1, writeRate: 1 },
    }),
  ];
  const [manifest, rollout] = [
    JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
    inRepository('examples/rollout/kubernetes.yaml'),
  ];
  t.match(await kubectl(['apply', '-f', '-', '-f', rollout], manifest), { code: 0 });
  t.match(await kubectl(['wait', '--for=condition=Synced', '--timeout=60s', '-f', '-', '-f', rollout], manifest), {
    code: 0,
  });
  t.match((await entry('service-router/web')).json, {
    Routes: [{ Destination: { RequestTimeout: '5s' } }],
    Meta: { 'external-source': 'kubernetes' },
  });
  t.match((await entry('service-intentions/*')).json, { Sources: [{ Name: 'web', Action: 'deny' }] });
  await eventually(async () => (await agent.http.get('/v1/kv/a?stale', root)).status === 429);
  t.match((await cli(['resource', 'get', 'deploy.v2.Rollout', '-selector', 'team=shop'])).stdout, /^web +web/m);
});

t.test("a resource's own status and columns are shown, and its finalizer holds the object", async (t) => {
  const path = '/apis/praetor.internal/v2/namespaces/default/deployrolloutv2s/web';
  const controller = startController(t);
  await eventually(async () => (await call('GET', path)).status.data?.phase === 'Waiting');
  t.match((await kubectl('get rov2')).stdout, /NAME +SERVICE +PHASE +WEIGHT +SYNCED.*\nweb +web +Waiting +0 +True/);
  t.ok((await call('GET', path)).status.conditions.length > 1);
  await eventually(async () =>
    /The service that callers ask for/.test((await kubectl('explain deployrolloutv2.spec.service')).stdout),
  );

  await call('PATCH', path, { spec: { service: 'another' } });
  t.match(await reaches(path, 'Invalid'), { status: 'False', message: 'service cannot be changed' });
  await call('PATCH', path, { spec: { service: 'web', typo: 1 } });
  await eventually(async () => /typo/.test((await synced(path)).message));

  await controller.stop('SIGTERM');
  await call('DELETE', path);
  t.match(await reaches(path, 'Deleting'), { message: 'deploy/rollout' });
  startController(t);
  await goes(path);
  t.match(await cli(['resource', 'read', 'deploy.v2.Rollout', 'web']), { code: 1 });
});

t.test('a bad manifest shows its error, and can be mended or deleted', async (t) => {
  const faulty = [
    [{ protocol: 'smoke' }, /Protocol/i],
    [{ protocl: 'http' }, /unknown field "protocl"/],
    [{ envoyExtensions: [{ name: 'builtin/lua' }] }, /not supported by Praetor/],
    [{ name: 'victim' }, /unknown field "name"/],
  ];
  for (const [n, [spec, message]] of faulty.entries())
    t.match(await create('servicedefaults', objectOf('ServiceDefaults', `bad-${n}`, spec), 'Invalid'), {
      status: 'False',
      message,
    });
  await call('PATCH', pathOf('servicedefaults', 'bad-0'), { spec: { protocol: 'grpc' } });
  await reaches(pathOf('servicedefaults', 'bad-0'), 'Synced');
  await create('proxydefaults', objectOf('ProxyDefaults', 'not-global', {}), 'Invalid');
  for (const path of [pathOf('servicedefaults', 'bad-1'), pathOf('proxydefaults', 'not-global')]) {
    await call('DELETE', path);
    await goes(path);
  }
});

t.test('drift is put back', async (t) => {
  await create('servicedefaults', objectOf('ServiceDefaults', 'api', { protocol: 'grpc' }));
  const isBack = () => eventually(async () => (await entry('service-defaults/api')).json.Protocol === 'grpc');
  await must(agent.http.put('/v1/config', { Kind: 'service-defaults', Name: 'api', Protocol: 'tcp' }, root));
  await isBack();
  await must(agent.http.del('/v1/config/service-defaults/api', root));
  await isBack();
  const unmark = { data: { protocol: 'tcp' }, metadata: { 'praetor.internal/source': null } };
  await eventually(async () =>
    (await cli(['resource', 'read', 'config.v1.ServiceDefaults', 'api'])).stdout.includes(
      (await call('GET', pathOf('servicedefaults', 'api'))).status.resource.uid,
    ),
  );
  t.match(await cli(['resource', 'patch', 'config.v1.ServiceDefaults', 'api', JSON.stringify(unmark)]), {
    code: 0,
  });
  await isBack();
});

t.test('what the sync did not create is left alone, unless it is adopted', async (t) => {
  await must(agent.http.put('/v1/config', { Kind: 'service-defaults', Name: 'old', Protocol: 'tcp' }, root));
  const protocol = async () => (await entry('service-defaults/old')).json.Protocol;
  const [first, second] = ['default', 'other'].map((namespace) => pathOf('servicedefaults', 'old', namespace));
  t.match(
    await create('servicedefaults', objectOf('ServiceDefaults', 'old', { protocol: 'http' }), 'ExternallyManaged'),
    { message: 'praetor.internal/adopt' },
  );
  await call('DELETE', first);
  await goes(first);
  t.equal(await protocol(), 'tcp');

  const annotations = { 'consul.hashicorp.com/migrate-entry': 'true' };
  await create('servicedefaults', objectOf('ServiceDefaults', 'old', { protocol: 'http' }, { annotations }));
  await create(
    'servicedefaults',
    objectOf('ServiceDefaults', 'old', { protocol: 'grpc' }, { annotations, namespace: 'other' }),
  );
  t.match(await reaches(first, 'ExternallyManaged'), { message: /other\/old. That has adopted it/ });
  await call('DELETE', first);
  await goes(first);
  t.equal(await protocol(), 'grpc');
  await call('DELETE', second);
  await goes(second);
  t.equal((await entry('service-defaults/old')).status, 404);
});

t.test('a delete waits for what depends on the entry, and a changed destination leaves nothing behind', async (t) => {
  await call('DELETE', pathOf('servicedefaults', 'web'));
  await reaches(pathOf('servicedefaults', 'web'), 'Invalid');
  for (const path of [pathOf('servicerouters', 'web'), pathOf('ingressgateways', 'in')]) await call('DELETE', path);
  // The rollout has left this behind.
  await must(agent.http.del('/v1/config/service-splitter/web', root));
  await goes(pathOf('servicedefaults', 'web'));
  await call('PATCH', pathOf('serviceintentions', 'any'), { spec: { destination: { name: 'db' } } });
  await eventually(async () => (await entry('service-intentions/*')).status === 404);
  t.equal((await entry('service-intentions/db')).status, 200);
});

t.test('one replica leads, and the other takes over', async (t) => {
  const [leader, other] = replicas.toSorted(
    (a, b) => b.stdout.lastIndexOf('replica leads') - a.stdout.lastIndexOf('replica leads'),
  );
  t.notMatch(other.stdout, 'are synced');
  const { index } = await entry('service-defaults/api');
  await leader.stop();
  await create('servicedefaults', objectOf('ServiceDefaults', 'later', {}));
  t.equal((await entry('service-defaults/api')).index, index, 'the new leader writes nothing again');
});

t.test(
  'an object can be deleted if its type has been removed, or was never allowed, and a second Praetor keeps off',
  async (t) => {
    await Promise.all(replicas.map((replica) => replica.stop('SIGTERM')));
    t.match(await cli(['type', 'remove', 'deploy.v2.Rollout']), { code: 0 });
    const Rules = 'operator = "read" resource_prefix "core" "Lease" "" { policy = "write" }';
    await must(agent.http.put('/v1/acl/policy', { Name: 'sync', Rules }, root));
    const { SecretID } = (await must(agent.http.put('/v1/acl/token', { Policies: [{ Name: 'sync' }] }, root))).json;
    syncFor(t, kubernetes.kubeconfig, agent, ...flags, `-token=${SecretID}`);
    const staging = syncFor(t, kubernetes.kubeconfig, await agentFor(t), ...flags.slice(1), '-installation=staging');
    for (const [version, kind, reason] of [
      ['v1', 'DeployRollout', 'Forbidden'],
      ['v2', 'DeployRolloutV2', 'Invalid'],
    ]) {
      const path = `/apis/praetor.internal/${version}/namespaces/default/${kind.toLowerCase()}s`;
      await call('POST', path, { apiVersion: `praetor.internal/${version}`, kind, metadata: { name: 'x' }, spec: {} });
      await reaches(`${path}/x`, reason);
      await call('DELETE', `${path}/x`);
      await goes(`${path}/x`);
    }
    await eventually(() => staging.stdout.includes('was installed by the sync of default'));
    t.notMatch(staging.stdout, 'are synced');
  },
);

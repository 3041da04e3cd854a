// Walks every route, RPC and type as strangers. Whatever is added without a line here fails this test.

import { create, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import t from 'tap';
import { BackupSchema } from '../../examples/backups/gen/ops/v1/backup_pb.js';
import { ResourceService } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { methodOf } from '../../internal/gateway/route.js';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, rule } from '../support/acl.js';
import { createSession, instance, lookUp, must, register } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { kvOp } from '../support/http.js';
import { newSigner } from '../support/jwt.js';
import { ALL_HTTP, configure, entry } from '../support/mesh.js';
import { modules, routes } from '../support/routes.js';
import { collect, testType } from '../support/server.js';

const [Task, Run, Cluster, Delegation, Lease, TypeDefinition, SnapshotRun, TypeStorage] = [
  'Task',
  'Run',
  'Cluster',
  'Delegation',
  'Lease',
  'TypeDefinition',
  'SnapshotRun',
  'TypeStorage',
].map((wanted) => modules.flatMap((module) => module.types ?? []).find(({ kind }) => kind === wanted));
const Custom = testType('Custom');
const { http, root, make, grant, client, addresses } = await guardedServer(t, {
  modules: [{ types: [Custom] }],
  ports: { grpc: 0, dns: 0 },
  config: 'autopilot { min_quorum = 1 } kv { history = 2 }',
});

// One of everything, with this word in it.
const X = 'private';
const COORDINATE = { Node: X, Coord: { Vec: [1, 0, 0, 0, 0, 0, 0, 0], Height: 1 } };
const SERVICE = { Name: X, Connect: { Native: true }, Check: { CheckID: X, TTL: '1h', Status: 'passing' } };
await make(`kv/${X}`, 'former');
await make(`kv/${X}?ttl=1h`, X);
await register(root, X, instance(X, 'passing', { Connect: { Native: true } }));
await must(root.put('/v1/coordinate/update', COORDINATE));
await must(root.put('/v1/agent/service/register', SERVICE));
await make(`event/fire/${X}`, X);
await make('namespace', { Name: X });
await make('namespace', { Name: 'gone' });
await must(root.del('/v1/namespace/gone'));
await waitFor(async () => (await root.get('/v1/namespace/gone')).status === 404);
await make('operator/autopilot/configuration', {});
const LIMIT = { Kind: 'control-plane-request-limit', Name: X, Mode: 'disabled' };
await make('config', LIMIT);
await must(root.get('/v1/connect/ca/roots'));
await client.write(Delegation, { name: X, data: { chain: [X] } });
await client.write(Task, { name: `${X}/a`, data: { module: X, condition: 'schedule', cron: '@daily' } });
for (const type of [Run, Cluster]) await client.write(type, { name: X, data: {} });
const INTENTION = { SourceName: X, DestinationName: X, Action: 'allow' };
const intention = (await must(root.post('/v1/connect/intentions', INTENTION))).json.ID;
await configure(
  root,
  ALL_HTTP,
  ...['service-defaults', 'service-resolver', 'service-router', 'ingress-gateway'].map((kind) => entry(kind, X)),
  entry('mesh', 'mesh'),
  entry('service-splitter', X, { Splits: [{ Weight: 100 }] }),
  entry('terminating-gateway', X, { Services: [{ Name: X }] }),
);
for (const kind of ['discoverychain', 'gatewaylinks'])
  await waitFor(async () => (await root.get(`/api/mesh/v1/${kind}/${X}`)).json.data.consulted);
await client.write(Lease, { name: X, data: { holder: X, ttlMs: 1000 } });
await client.write(SnapshotRun, { name: 'last', data: { path: X } });
const descriptorSet = toBinary(
  FileDescriptorSetSchema,
  create(FileDescriptorSetSchema, { file: [BackupSchema.file.proto] }),
);
await client.write(TypeDefinition, {
  name: 'ops.v1.backup',
  data: { group: 'ops', version: 'v1', kind: 'Backup', message: BackupSchema.typeName, descriptorSet },
});
await client.recordEvent((await client.write(Custom, { name: X, data: {} })).id, { reason: X });
const Migration = modules.flatMap((module) => module.types ?? []).filter(({ kind }) => kind.startsWith('Migration'));
for (const type of Migration) await client.write(type, { name: 'earlier', data: {} });
await client.write(TypeStorage, { name: 'test.v1.custom', data: { storedVersion: 'v1' } });
await waitFor(async () => !(await client.read(TypeStorage, 'test.v1.custom')).data.migrating);
const [session, ended] = [
  await createSession(root, { Name: X, Node: X, NodeChecks: [] }),
  await createSession(root, { LockDelay: '60s' }),
];
await make(`kv/${X}-lock?acquire=${ended}`);
await make(`session/destroy/${ended}`);
const QUERY = { Name: X, Service: { Service: X } };
const query = (await must(root.post('/v1/query', QUERY))).json.ID;
const victim = await grant('', '', { Description: X });
const legacy = (await make('acl/create', { Name: X, Rules: rule('key', X, 'read') })).ID;
const role = await make('acl/role', { Name: X });
const METHOD = { Name: X, Type: 'jwt', Config: { JWTValidationPubKeys: [newSigner().pem] } };
await make('acl/auth-method', METHOD);
const BINDING = { AuthMethod: X, BindType: 'service', BindName: X };
const binding = await make('acl/binding-rule', BINDING);

const strangers = {
  'no token': as(http, ''),
  'an unknown token': as(http, crypto.randomUUID()),
  'an unrelated token': await grant(
    ['key', 'node', 'service', 'session', 'event', 'query', 'agent', 'namespace']
      .map((kind) => rule(kind, 'own', 'write'))
      .join(''),
  ),
};

// How a route answers a stranger, and what is sent to it: its path's parameter, and a body.
const refuses = (value = X, body?) => ({ statuses: [403], value, body });
/** It leaves out what may not be read. An unknown token is refused. */
const filters = (value = X, body?) => ({ statuses: [200], value, body, needsKnownToken: true });
/** It tells nothing of the data, or goes by another proof than a token. */
const open = (status = 200, body?) => ({ statuses: [status], value: 'absent', body, isOpen: true });
const each = (method, paths, decision) => Object.fromEntries(paths.map((path) => [`${method} ${path}`, decision]));
const objectRoutes = (noun, id, body) => ({
  [`PUT /v1/acl/${noun}`]: refuses('', body),
  ...Object.fromEntries(['GET', 'PUT', 'DELETE'].map((method) => [`${method} /v1/acl/${noun}/:id`, refuses(id, body)])),
});
const ITEM = '/api/:group/:groupVersion/:kind/*name';

const decisions = {
  'PUT /v1/txn': { ...filters('', [kvOp('delete', X)]), statuses: [409] },
  ...Object.fromEntries(
    ['GET', 'PUT', 'DELETE'].flatMap((method) => [
      [`${method} /v1/kv/*key`, refuses()],
      [`${method} ${ITEM}`, refuses(X, { data: {} })],
      [`${method} /v1/query/:id`, refuses(query, QUERY)],
    ]),
  ),
  [`PATCH ${ITEM}`]: refuses(X, {}),
  [`POST ${ITEM}`]: { ...refuses(X, 'null'), search: '?owner' },
  'PUT /v1/catalog/register': refuses('', { Node: X, Address: '192.0.2.9' }),
  'PUT /v1/catalog/deregister': refuses('', { Node: X }),
  'PUT /v1/coordinate/update': refuses('', COORDINATE),
  ...each(
    'GET',
    ['nodes', 'services', 'service/*name', 'connect/*name', 'node/*name', 'node-services/*name'].map(
      (path) => `/v1/catalog/${path}`,
    ),
    filters(),
  ),
  ...each(
    'GET',
    ['node', 'checks', 'service', 'connect', 'ingress'].map((path) => `/v1/health/${path}/*name`),
    filters(),
  ),
  'GET /v1/health/state/*name': filters('any'),
  'GET /v1/coordinate/node/*name': refuses(),
  'PUT /v1/session/create': refuses('', { Node: X, NodeChecks: [] }),
  ...each('PUT', ['/v1/session/destroy/*id', '/v1/session/renew/*id'], refuses(session)),
  'GET /v1/session/info/*id': filters(session),
  ...each(
    'GET',
    [
      '/v1/coordinate/nodes',
      '/v1/session/node/*node',
      '/v1/session/list',
      '/v1/query',
      '/v1/event/list',
      '/v1/namespaces',
    ],
    filters(),
  ),
  'POST /v1/query': refuses('', { ...QUERY, Name: 'new' }),
  'GET /v1/query/:id/execute': { ...filters(query), shows: `{"Service":"${X}","Nodes":[]` },
  'GET /v1/query/:id/explain': refuses(query),
  'PUT /v1/event/fire/*name': refuses(),

  ...objectRoutes('token', victim.created.AccessorID, {}),
  ...objectRoutes('policy', victim.policy.ID, { Name: 'new' }),
  ...objectRoutes('role', role.ID, { Name: 'new' }),
  ...objectRoutes('auth-method', X, METHOD),
  ...objectRoutes('binding-rule', binding.ID, BINDING),
  'PUT /v1/acl/token/:id/clone': refuses(victim.created.AccessorID, {}),
  'GET /v1/acl/rules/translate/:id': refuses(victim.created.AccessorID),
  ...each(
    'GET',
    ['tokens', 'policies', 'roles', 'auth-methods', 'binding-rules', 'list', 'policy/name/:id', 'role/name/:id'].map(
      (path) => `/v1/acl/${path}`,
    ),
    refuses(),
  ),
  ...each(
    'PUT',
    ['create', 'update', 'destroy/*id', 'clone/*id', 'bootstrap'].map((path) => `/v1/acl/${path}`),
    refuses(legacy, { ID: legacy }),
  ),
  ...each('POST', ['/v1/acl/rules/translate', '/v1/acl/logout'], refuses()),
  'POST /v1/acl/login': refuses('', { AuthMethod: X, BearerToken: newSigner().sign({}) }),
  ...each('POST', ['/v1/acl/oidc/auth-url', '/v1/acl/oidc/callback'], open(400, { AuthMethod: X })),
  'GET /v1/acl/token/self': { ...filters(), statuses: [200, 403] },
  'GET /v1/acl/info/*secret': filters('absent'),
  'GET /v1/acl/explain': { ...filters(), search: '?kind=key&access=read' },
  ...each(
    'GET',
    ['/v1/acl/policy/name/:prefix/:name', '/v1/acl/templated-policies', '/v1/acl/templated-policy/name/*name'],
    refuses(),
  ),
  'POST /v1/acl/templated-policy/preview/*name': refuses(),
  ...each(
    'GET',
    ['', 'profile', 'heap', 'goroutine'].map((name) => `/debug/pprof/${name}`),
    refuses(),
  ),
  'PUT /v1/config': refuses('', LIMIT),
  'GET /v1/config/:kind': filters(LIMIT.Kind),
  ...each('GET', ['/v1/config/:kind/*name'], refuses()),
  ...each('DELETE', ['/v1/config/:kind/*name'], refuses()),
  'PUT /v1/namespace': refuses('', { Name: 'new' }),
  ...Object.fromEntries(['GET', 'PUT', 'DELETE'].map((method) => [`${method} /v1/namespace/:id`, refuses(X, {})])),

  ...each(
    'GET',
    [
      '/v1/status/leader',
      '/v1/status/peers',
      '/v1/catalog/datacenters',
      '/v1/coordinate/datacenters',
      '/v1/acl/replication',
      '/v1/agent/version',
      '/livez',
      '/readyz',
    ],
    open(),
  ),
  ...each(
    'GET',
    [
      'raft/configuration',
      'autopilot/configuration',
      'autopilot/health',
      'autopilot/state',
      'keyring',
      'doctor',
      'top',
      'usage',
    ].map((path) => `/v1/operator/${path}`),
    refuses(),
  ),
  ...each('PUT', ['/v1/operator/autopilot/configuration', '/v1/operator/keyring', '/v1/snapshot'], refuses()),
  ...each('POST', ['/v1/operator/raft/transfer-leader', '/v1/operator/keyring'], refuses()),
  ...each('DELETE', ['/v1/operator/raft/peer', '/v1/operator/keyring'], refuses()),
  'GET /v1/snapshot': refuses(),

  ...each(
    'GET',
    [
      'self',
      'host',
      'metrics',
      'monitor',
      'problems',
      'service/*id',
      'health/service/id/*id',
      'health/service/name/*name',
    ].map((path) => `/v1/agent/${path}`),
    refuses(),
  ),
  ...each(
    'GET',
    ['members', 'services', 'checks'].map((path) => `/v1/agent/${path}`),
    filters(),
  ),
  ...each(
    'PUT',
    ['reload', 'leave', 'force-leave/*node', 'service/deregister/*id', 'token/:name'].map(
      (path) => `/v1/agent/${path}`,
    ),
    refuses(),
  ),
  'PUT /v1/agent/join/*address': refuses('127.0.0.1:1'),
  ...each(
    'PUT',
    ['deregister', 'pass', 'warn', 'fail', 'update'].map((verb) => `/v1/agent/check/${verb}/*id`),
    refuses(X, { Status: 'critical' }),
  ),
  ...each('PUT', ['/v1/agent/maintenance', '/v1/agent/service/maintenance/*id'], {
    ...refuses(),
    search: '?enable=true',
  }),
  'PUT /v1/agent/service/register': refuses('', SERVICE),
  'PUT /v1/agent/check/register': refuses('', { Name: 'new', TTL: '1h' }),
  ...each('GET', ['/api', '/api/:group/:groupVersion/:kind', '/openapi.json'], filters()),
  ...each('GET', ['/v1/health/services', '/v1/health/nodes'], filters()),
  'GET /v1/operator/controllers': refuses(),
  ...each('GET', ['/v1/operator/migration', '/v1/operator/migration/catalog'], refuses()),
  'GET /v1/operator/migration/calls/:name': refuses('state'),
  'PUT /v1/operator/migration/calls/:name': refuses('start'),
  'GET /ui/*page': open(),
  ...each(
    'GET',
    ['/v1/internal/ui/events', '/v1/internal/ui/sessions/*node', '/v1/internal/ui/upstreams/*name'],
    filters(),
  ),
  'GET /v1/internal/ui/resources/:type': filters('kv.v1.Entry'),
  // Each of its queries is a request of its own, with its own token: see agent/console-stream.test.ts.
  'POST /v1/internal/ui/stream': open(400, {}),

  ...each('GET', ['/v1/connect/ca/roots', '/v1/agent/connect/ca/roots'], filters()),
  ...each(
    'GET',
    [
      '/v1/connect/ca/configuration',
      '/v1/agent/connect/ca/leaf/*name',
      '/v1/discovery-chain/*name',
      '/v1/catalog/gateway-services/*name',
    ],
    refuses(),
  ),
  'PUT /v1/connect/ca/configuration': refuses('', { Provider: 'consul' }),
  'POST /v1/discovery-chain/*name': refuses(X, {}),
  'POST /v1/agent/connect/authorize': refuses('', { Target: X, ClientCertURI: 'spiffe://a/ns/default/dc/dc1/svc/a' }),
  'GET /v1/connect/intentions': filters(),
  'POST /v1/connect/intentions': refuses('', INTENTION),
  'GET /v1/connect/intentions/check': { ...refuses(), search: `?source=own&destination=${X}` },
  'GET /v1/connect/intentions/match': { ...refuses(), search: `?by=source&name=${X}` },
  ...Object.fromEntries(
    ['GET', 'PUT', 'DELETE'].flatMap((method) => [
      [`${method} /v1/connect/intentions/:id`, refuses(intention, INTENTION)],
      [
        `${method} /v1/connect/intentions/exact`,
        { ...refuses('', INTENTION), search: `?source=${X}&destination=${X}` },
      ],
    ]),
  ),
};

const types = [...modules.flatMap((module) => module.types ?? []), Custom];
async function state() {
  const all = (await Promise.all(types.map((type) => client.list(type, { namespace: '*' })))).flat();
  // The agent reports its own coordinate from time to time.
  const still = all
    .filter(({ id }) => !(id.type.endsWith('.Coordinate') && id.name === 'me'))
    // A lock delay ends by itself after a minute at most, which a slow machine takes for this file.
    .filter(({ id }) => !id.type.endsWith('.LockDelay'));
  return [
    still.map(({ id, version }) => `${id.type} ${id.name} ${version}`),
    (await root.get('/v1/agent/checks')).json,
  ];
}
await waitFor(async () => (await root.get(`/api/catalog/v1/service/me/${X}`)).json.status);
const before = await state();

t.test('every route', async (t) => {
  const names = routes.map((route) => `${methodOf(route)} ${route.path}`);
  t.strictSame(names.toSorted(), Object.keys(decisions).sort(), 'each has a decision on access');
  for (const [name, { statuses, value, body, search = '', needsKnownToken, shows = '' }] of Object.entries(decisions)) {
    const [method, template] = name.split(' ');
    const path =
      template
        .replace(':group/:groupVersion/:kind', 'test/v1/custom')
        .replace(':kind/', `${LIMIT.Kind}/`)
        .replace(/[:*]\w+/, value) + search;
    for (const [who, stranger] of Object.entries(strangers)) {
      const { status, text } = await stranger.send(
        method,
        path,
        method === 'GET' || method === 'DELETE' ? undefined : body,
      );
      const wanted = needsKnownToken && who === 'an unknown token' ? [403] : statuses;
      const isTight = status >= 400 || !text.replace(shows, '').includes(X);
      t.ok(wanted.includes(status) && isTight, `${name} with ${who}: ${status} ${text.slice(0, 120)}`);
    }
  }
});

t.test('every RPC, on every type', async (t) => {
  const [INVALID_ARGUMENT, PERMISSION_DENIED] = [3, 7];
  for (const type of types) {
    // The list of deleted owners is empty but for moments.
    const [stored = { id: { name: 'absent' } }] = await client.list(type, {
      prefix: type.kind === 'Namespace' ? X : '',
    });
    t.equal(stored.data === undefined, type.kind === 'DeletedOwner', `there is a ${type.id}`);
    const id = {
      name: stored.id.name,
      uid: stored.id.uid ?? 'u',
      type: { group: type.group, groupVersion: type.version, kind: type.kind },
    };
    const data = {
      typeUrl: `type.googleapis.com/${type.schema.typeName}`,
      value: toBinary(type.schema, stored.data ?? create(type.schema)),
    };
    const status = { observedGeneration: '0'.repeat(26), conditions: [{ type: 'Planted' }] };
    const requests = {
      read: { id },
      write: { resource: { id, data, metadata: { planted: 'yes' } } },
      writeStatus: { id, key: 'k', status },
      delete: { id },
      mutateAndValidate: { resource: { id, data } },
      transact: { operations: [{ delete: { id } }] },
      list: { type: id.type, tenancy: { namespace: '*' } },
      listByOwner: { owner: id },
      watchList: { type: id.type },
      listTypes: {},
      patch: { id, mergePatch: '{"labels": {"planted": "yes"}}' },
      setOwner: { id },
      recordEvent: { id, reason: 'Planted' },
      runCommand: { name: 'kv.apply' },
    };
    t.strictSame(Object.keys(requests).sort(), ResourceService.methods.map(({ localName }) => localName).sort());
    for (const [who, { token }] of Object.entries(strangers)) {
      const grpc = grpcClient(t, addresses.grpc[0], { 'x-consul-token': token });
      const outcomeOf = async (rpc, request) => {
        if (rpc !== 'watchList')
          return await grpc[rpc](request).then(
            ({ resources }) => resources?.length ?? 'answered',
            ({ code }) => (code === PERMISSION_DENIED ? 'refused' : code),
          );
        const stream = grpc.watchList(request);
        const watch = collect(stream);
        await waitFor(() => watch.error ?? watch.events.at(-1)?.endOfSnapshot);
        const outcome = watch.error?.code === PERMISSION_DENIED ? 'refused' : watch.events.length - 1;
        stream.cancel();
        return outcome;
      };
      const outcomes = {};
      for (const [rpc, request] of Object.entries(requests)) outcomes[rpc] = await outcomeOf(rpc, request);
      // Every proxy needs these two.
      const reads = ['ProxyDefaults', 'Mesh'].includes(type.kind)
        ? { read: 'answered', list: 1, watchList: 1 }
        : { list: 0, watchList: 0 };
      // No built-in command allows remote calls.
      const allowed =
        who === 'an unknown token'
          ? {}
          : { ...reads, listByOwner: 0, listTypes: 'answered', runCommand: INVALID_ARGUMENT };
      t.strictSame(
        outcomes,
        { ...Object.fromEntries(Object.keys(requests).map((rpc) => [rpc, 'refused'])), ...allowed },
        `${type.id} with ${who}`,
      );
    }
  }
});

t.test('Connect and DNS', async (t) => {
  const read = { id: { name: X, type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' } } };
  const statusFor = async ({ post }) =>
    (await post('/hashicorp.consul.resource.ResourceService/Read', read, { 'Content-Type': 'application/json' }))
      .status;
  t.strictSame(await Promise.all([root, ...Object.values(strangers)].map(statusFor)), [200, 403, 403, 403]);
  for (const kind of ['node', 'service', 'connect', 'ingress', 'query'])
    t.equal((await lookUp(addresses.dns[0], `${X}.${kind}.consul`)).rcode, 'NXDOMAIN');
  t.strictSame((await lookUp(addresses.dns[0], '1.2.0.192.in-addr.arpa', 'PTR')).data, []);
});

t.test('none of that changed anything', async (t) => {
  t.strictSame(await state(), before);
  const delays = await client.list(types.find(({ kind }) => kind === 'LockDelay'));
  t.ok(delays.length === 1 || performance.now() > 60_000, 'the lock delay is there until its time');
});

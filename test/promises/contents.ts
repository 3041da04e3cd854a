// What a new set of fixtures holds. The server must have no reason to dial anything: its own checks are TTLs and aliases.
import { createHash, randomBytes } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema, timestampFromDate } from '@bufbuild/protobuf/wkt';
import { BackupSchema } from '../../examples/backups/gen/ops/v1/backup_pb.js';
import { Rollout, RolloutV1 } from '../../examples/rollout/types.js';
import * as pb from '../../gen/praetor/migration/v1/migration_pb.js';
import { descriptorSetOf } from '../../internal/resource/service/types.js';
import { packStatus } from '../../internal/resource/typed-status.js';
import { ConditionState } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { newSigner } from '../support/jwt.js';
import { rotateRoot } from '../support/mesh.js';
import { Heirloom, MANAGEMENT_TOKEN, NODE, typeOf } from './keeper.js';
import { entries } from './mesh-contents.js';

const READER_TOKEN = '0f1c7a5e-0000-4000-8000-000000000002';
const LOOPBACK = '127.0.0.1';
const Meta = { team: 'shop' };
const Locality = { Region: 'north', Zone: 'north-1' };

/** What the record notes the answers to. A snapshot holds nothing of those that are `local`. */
export const questions = [
  ...[
    '/v1/kv/app/?recurse',
    '/v1/kv/app/deleted',
    '/v1/kv/theirs?ns=team',
    '/v1/health/service/web?tag=blue',
    '/v1/catalog/connect/web',
    '/v1/catalog/gateway-services/way-out',
    '/v1/session/node/outside',
    '/v1/query/nearest-web/explain',
    '/v1/config/service-resolver/api',
    '/v1/connect/intentions/check?source=web&destination=db',
    '/v1/connect/ca/roots',
    '/api/ops/v1/backup/nightly',
    '/api/deploy/v1/rollout/web',
    '/api/deploy/v2/rollout/web',
  ].map((path) => ({ path })),
  { path: '/v1/kv/app/plain', token: READER_TOKEN },
  { path: '/v1/kv/theirs?ns=team', token: READER_TOKEN },
  { path: '/v1/kv/app/plain', token: '', local: true },
  { path: '/v1/agent/services', local: true },
  { path: '/v1/agent/checks', local: true },
];

/** What is in RocksDB's tables, or in etcd's rows, by the end. */
export async function writeEarlier(keeper) {
  const sender = (method) => async (path, body?) =>
    JSON.parse((await must(keeper.root.send(method, `/v1/${path}`, body))).text || 'null');
  const listeners = { ...keeper, put: sender('PUT'), post: sender('POST') };
  for (const write of [migration, access, catalog, keys, mesh, agentFiles, platform, secondary]) await write(listeners);
}

/** What is still in the log: an overwrite, a delete and a new row, each over the earlier ones. */
export async function writeLater({ root }) {
  await must(root.put('/v1/kv/app/plain?flags=18446744073709551615', 'the last value'));
  await must(root.del('/v1/kv/app/deleted'));
  await must(root.put('/v1/kv/app/large-later', 'later '.repeat(7000)));
}

/** One that is cut over, and never expires, so that the server does not call Consul. */
async function migration({ root }) {
  const run = (name, schema, input) =>
    must(root.put(`/v1/operator/migration/calls/${name}`, Buffer.from(toBinary(schema, create(schema, input)))));
  const consul = { urls: [`http://${LOOPBACK}:1`], token: READER_TOKEN, serverName: 'consul.test' };
  await run('start', pb.StartSchema, { migration: { consul, expireAfterMs: 1e15 }, consulIndex: 500 });
  await run('report', pb.ReportSchema, { consulServers: ['k1'], praetorAgents: 1, synced: 1 });
  const step = { attempt: 'first', maxPauseMs: 5000 };
  for (const name of ['prepare', 'hold', 'seal']) await run(name, pb.StepSchema, step);
  const written = [{ key: 'app/imported', entry: { value: Buffer.from('v') }, createIndex: 7n, modifyIndex: 400n }];
  await run('stage', pb.KeysSchema, { ...step, written });
  await run('switch', pb.SwitchSchema, {
    ...step,
    cutOver: { index: 600, keysIndex: 400, keys: 1, lockedKeys: ['app/lock'] },
  });
}

async function access({ put, root }) {
  const described = (Name) => ({ Name, Description: `The ${Name}` });
  const identities = {
    ServiceIdentities: [{ ServiceName: 'web', Datacenters: ['dc1'] }],
    NodeIdentities: [{ NodeName: 'outside', Datacenter: 'dc1' }],
  };
  const Rules = rule('key_prefix', 'app/', 'read');
  const Policies = [{ ID: (await put('acl/policy', { ...described('reader'), Rules, Datacenters: ['dc1'] })).ID }];
  const Roles = [{ ID: (await put('acl/role', { ...described('staff'), Policies, ...identities })).ID }];
  await put('acl/token', { SecretID: READER_TOKEN, Description: 'Reads', Policies, Roles, ...identities });
  await put('acl/token', { Description: 'Expires', Policies, ExpirationTTL: '1h', Local: true });
  await put('acl/create', { Name: 'Legacy', Rules: rule('key', 'old', 'read') });
  await put('namespace', { ...described('team'), Meta, ACLs: { PolicyDefaults: Policies, RoleDefaults: Roles } });
  await put('namespace', { Name: 'gone' });
  await must(root.del('/v1/namespace/gone'));
  await waitFor(async () => (await root.get('/v1/namespace/gone')).status === 404);
  await put('acl/auth-method', {
    ...described('signed'),
    Type: 'jwt',
    DisplayName: 'Signed',
    MaxTokenTTL: '2h',
    TokenLocality: 'global',
    Config: { JWTValidationPubKeys: [newSigner().pem], ClaimMappings: { sub: 'name' } },
    NamespaceRules: [{ Selector: 'value.name == "theirs"', BindNamespace: 'team' }],
  });
  await put('acl/binding-rule', {
    Description: 'Staff',
    AuthMethod: 'signed',
    Selector: 'value.name != ""',
    BindType: 'role',
    BindName: 'staff',
  });
}

async function catalog({ put, post }) {
  const node = {
    Node: 'Outside',
    ID: '0f1c7a5e-0000-4000-8000-000000000003',
    Address: LOOPBACK,
    TaggedAddresses: { wan: '127.0.0.2' },
    NodeMeta: { rack: 'r1' },
    Locality,
  };
  const Service = {
    ID: 'web-1',
    Service: 'web',
    Tags: ['blue', 'v1'],
    Address: '127.0.0.3',
    Port: 8080,
    TaggedAddresses: { lan: { Address: '127.0.0.4', Port: 8081 } },
    Meta,
    Weights: { Passing: 5, Warning: 2 },
    EnableTagOverride: true,
    Locality,
  };
  // No agent runs the checks of an external node.
  const Definition = {
    HTTP: `https://${LOOPBACK}:8080/up`,
    Method: 'POST',
    Header: { Accept: ['text/plain'] },
    Body: 'up?',
    TLSServerName: 'web.test',
    TLSSkipVerify: true,
    Interval: '10s',
    Timeout: '2s',
    DeregisterCriticalServiceAfter: '1h',
  };
  const Checks = [
    { CheckID: 'up', Name: 'Up', Status: 'warning', Notes: 'A note', Output: 'slow', ServiceID: 'web-1', Definition },
    { CheckID: 'disk', Name: 'Disk', Status: 'passing' },
  ];
  await put('catalog/register', { ...node, Service, Checks });
  const proxy = {
    DestinationServiceName: 'web',
    DestinationServiceID: 'web-1',
    LocalServiceAddress: LOOPBACK,
    LocalServicePort: 8080,
    Mode: 'transparent',
    TransparentProxy: { OutboundListenerPort: 15_001, DialedDirectly: true },
    MeshGateway: { Mode: 'local' },
    Config: { protocol: 'http' },
    Expose: { Checks: true, Paths: [{ Path: '/up', Protocol: 'http', ListenerPort: 21_500, LocalPathPort: 8080 }] },
    Upstreams: [
      { DestinationName: 'api', Datacenter: 'dc1', LocalBindAddress: LOOPBACK, LocalBindPort: 9191, Config: { a: 1 } },
      { DestinationName: 'db', LocalBindSocketPath: 'db.sock', LocalBindSocketMode: '0600' },
    ],
  };
  await put('catalog/register', {
    ...node,
    Service: { Kind: 'connect-proxy', Service: 'web-proxy', Port: 21_000, Proxy: proxy },
  });
  await put('catalog/register', {
    ...node,
    Service: { Service: 'db', Namespace: 'team', SocketPath: 'db.sock', Connect: { Native: true } },
  });
  await put('coordinate/update', {
    Node: 'Outside',
    Coord: { Vec: [1, 2, 3, 4, 5, 6, 7, 8].map((each) => each / 1000), Error: 0.5, Adjustment: -0.001, Height: 0.002 },
  });
  await post('query', {
    Name: 'nearest-',
    Token: READER_TOKEN,
    Template: { Type: 'name_prefix_match', Regexp: '^nearest-(.*)$', RemoveEmptyTags: true },
    Service: {
      Service: 'web',
      OnlyPassing: true,
      IgnoreCheckIDs: ['disk'],
      Near: '_agent',
      Tags: ['blue', '!red'],
      NodeMeta: { rack: 'r1' },
      ServiceMeta: Meta,
      Connect: true,
      Failover: { NearestN: 2, Datacenters: ['dc2'] },
    },
    DNS: { TTL: '10s' },
  });
  await put('event/fire/deploy?node=outside&service=web&tag=blue', 'version 2');
  await put(`event/fire/greet?node=${NODE}`, 'hello');
}

async function keys({ put }) {
  await put('kv/app/plain?flags=7', 'the first value');
  await put('kv/app/deleted', 'soon gone');
  await put('kv/app/bytes', Buffer.from([0, 255, 128, 10]));
  await put(`kv/app/${encodeURIComponent('ünï 🗝')}`, '');
  await put('kv/app/large', 'large '.repeat(7000));
  await put('kv/app/brief?ttl=1h', 'expires');
  await put('kv/theirs?ns=team', 'in a namespace');
  const session = { Node: 'Outside', NodeChecks: ['disk'], LockDelay: '30s' };
  const holder = { ...session, Name: 'holder', TTL: '10m', Behavior: 'delete', ServiceChecks: [{ ID: 'up' }] };
  await put(`kv/app/held?acquire=${(await put('session/create', holder)).ID}`, 'locked');
  const { ID: ended } = await put('session/create', session);
  await put(`kv/app/released?acquire=${ended}`, 'in its lock delay');
  await put(`session/destroy/${ended}`);
}

async function mesh({ put, post, root }) {
  await must(root.get('/v1/connect/ca/roots'));
  await rotateRoot(root);
  for (const entry of entries) await put('config', entry);
  await post('connect/intentions', { SourceName: 'web', DestinationName: 'db', Action: 'allow', Meta });
}

async function agentFiles({ root }) {
  const put = (path, body?) => must(root.put(`/v1/agent/${path}`, body));
  await put('token/agent', { Token: MANAGEMENT_TOKEN });
  await put('token/default', { Token: READER_TOKEN });
  await put('service/register', {
    ID: 'own-1',
    Name: 'own',
    Tags: ['local'],
    Port: 9000,
    Meta,
    Weights: { Passing: 3, Warning: 1 },
    Check: { CheckID: 'beat', Name: 'Beat', TTL: '1h', Notes: 'A note', DeregisterCriticalServiceAfter: '48h' },
  });
  await put('check/update/beat', { Status: 'passing', Output: 'still here' });
  await put('check/register', { ID: 'mirror', Name: 'Mirror', AliasService: 'own-1' });
  await put('service/register', { Name: 'resting', Namespace: 'team' });
  await put('service/maintenance/resting?ns=team&enable=true&reason=repairs');
  await must(root.post('/v1/operator/keyring', { Key: randomBytes(32).toString('base64') }));
}

async function platform({ put, root, client, clock }) {
  const write = (id, name, data, more = {}) => client.write(typeOf(id), { name, data, ...more });
  const time = timestampFromDate(clock.now());
  await put('operator/autopilot/configuration', {
    CleanupDeadServers: true,
    LastContactThreshold: '300ms',
    MaxTrailingLogs: 500,
    MinQuorum: 1,
    ServerStabilizationTime: '5s',
  });
  const files = create(FileDescriptorSetSchema, { file: [BackupSchema.file.proto] });
  await write('core.v1.TypeDefinition', 'ops.v1.backup', {
    ...{ group: 'ops', version: 'v1', kind: 'Backup', scope: 'namespace', message: BackupSchema.typeName },
    descriptorSet: toBinary(FileDescriptorSetSchema, files),
  });
  await must(root.put('/api/ops/v1/backup/nightly', { data: { database: 'orders', everyMinutes: 1440 } }));
  for (const { id, group, version, kind, schema } of [RolloutV1, Rollout])
    await write('core.v1.TypeDefinition', id.toLowerCase(), {
      group,
      version,
      kind,
      message: schema.typeName,
      descriptorSet: descriptorSetOf([schema]),
    });
  const steps = [
    { weight: 10, pauseSeconds: 1 },
    { weight: 100, pauseSeconds: 2 },
  ];
  await client.write(Rollout, { name: 'web', labels: Meta, data: { service: 'web', canary: 'web-next', steps } });
  const rollout = await client.patch(Rollout, 'web', { data: { paused: true } }, { fieldManager: 'oncall' });
  await client.writeStatus(rollout, 'deploy/rollout', [], packStatus(Rollout, { phase: 'Waiting' }));
  await client.recordEvent(rollout.id, {
    reason: 'Waiting',
    message: 'No instance',
    warning: true,
    source: 'deploy/rollout',
  });
  const storage = await write('core.v1.TypeStorage', 'deploy.v1.rollout', { storedVersion: 'v2' });
  await waitFor(async () => !(await client.read(typeOf(storage.id.type), storage.id)).data.migrating);
  await client.patch(typeOf('kv.v1.Entry'), 'app/plain', { labels: Meta });
  const lastFailure = { key: 'default/nightly', message: 'no room', time };
  const report = { name: 'ops/backups', type: 'ops.v1.Backup', waiting: 1, failing: 2, reconciles: 3, lastFailure };
  await write('core.v1.Lease', 'ops/backups', { holder: 'replica-1', ttlMs: 15_000, renewed: time, report });
  await write('core.v1.SnapshotRun', 'last', { time, node: NODE, path: 'snapshots/last.snap', index: 7n });

  const where = { datacenter: 'dc1', namespace: 'team' };
  const task = await write('sync.v1.Task', 'edge/balance', {
    description: 'Balances',
    disabled: true,
    module: './balancer',
    version: '1.0.0',
    providers: ['local.one'],
    variables: { size: 2 },
    workingDir: 'tasks/balance',
    bufferPeriod: { enabled: true, minMs: 1000, maxMs: 4000 },
    condition: 'services',
    hidesCondition: true,
    services: [{ names: ['web'], ...where, filter: '"blue" in Service.Tags', userMeta: Meta }],
    kv: { path: 'app/', recurse: true, ...where },
    cloudWorkspace: { executionMode: 'agent', agentPoolName: 'pool', terraformVersion: '1.5.0' },
    runRequest: 'first',
  });
  const run = { id: 'one', startTime: time, endTime: time, error: 'it failed', instance: 'cts-1', runRequest: 'first' };
  await write('sync.v1.Run', 'edge/balance/one', run, { owner: task.id });
  await write('sync.v1.Cluster', 'edge', { leader: 'cts-1', address: `${LOOPBACK}:8558` });

  const owner = await write(Heirloom.id, 'owner', { value: 'gone' });
  const kept = await write(Heirloom.id, 'kept', { value: 'kept' }, { owner: owner.id, metadata: Meta });
  const ready = { type: 'Ready', state: ConditionState.TRUE, reason: 'Kept', message: 'It is kept' };
  await client.writeStatus(kept, 'promises/keeper', [ready]);
  await client.delete(Heirloom, owner.id);
  await write(Heirloom.id, 'going', { value: 'marked' }, { metadata: { finalizers: 'promises/keeper' } });
  await client.delete(Heirloom, 'going');
}

/** What a secondary datacenter's servers write as they hear from the primary. */
async function secondary({ client }) {
  const write = (id, name, data) => client.write(typeOf(id), { name, data });
  const roots = (await client.list(typeOf('ca.v1.Root'))).map(({ data }) => data);
  const { cert, trustDomain } = roots.find(({ active }) => active);
  const { data: config } = await client.read(typeOf('ca.v1.Config'), 'config');
  const anchor = { cert, active: true, createIndex: 3, modifyIndex: 4 };
  await write('ca.v1.Delegation', 'primary', { trust: { trustDomain, roots: [anchor], config }, chain: [cert] });
  const secret = '0f1c7a5e-0000-4000-8000-000000000004';
  const grants = { accessor: '0f1c7a5e-0000-4000-8000-000000000005', namespace: 'default', expires: 4e12 };
  await write('acl.v1.BorrowedToken', createHash('sha256').update(secret).digest('hex'), { secret, grants });
  await write('acl.v1.Outage', 'primary', {});
  await write('replication.v1.Progress', 'acl.v1.Policy', {});
}

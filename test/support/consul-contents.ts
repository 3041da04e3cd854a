import { must } from './discovery.js';
import { newSigner } from './jwt.js';

export const READER = '0f1c7a5e-0000-4000-8000-000000000002';
export const BYTES = Buffer.from([0, 0xff, 0xfe, 10]);

/** Writes one of every kind that this Consul has. It resolves to the session that holds the key "lock". */
export async function fillConsul(root) {
  const send = (method) => async (path, body?) =>
    JSON.parse((await must(root.send(method, `/v1/${path}`, body))).text || 'null');
  const [put, post] = [send('PUT'), send('POST')];
  const isLater = !(await root.get('/v1/agent/self')).json.Config.Version.startsWith('1.7');
  await put('kv/bytes?flags=18446744073709551615', BYTES);
  await put(`kv/${encodeURIComponent('名')}`, '');
  await put('kv/gone', 'x');
  await must(root.del('/v1/kv/gone'));
  const node = {
    Node: 'Outside',
    Address: '127.0.0.2',
    NodeMeta: { rack: 'r1' },
    TaggedAddresses: { wan: '127.0.0.3' },
  };
  const Definition = { HTTP: 'http://127.0.0.1:1/', Header: { A: ['b'] }, Interval: '10s', Timeout: '2s' };
  await put('catalog/register', {
    ...node,
    Service: {
      ID: 'web1',
      Service: 'web',
      Tags: ['a'],
      Port: 80,
      Meta: { k: 'v' },
      Weights: { Passing: 5, Warning: 2 },
    },
    Checks: [
      { CheckID: 'up', Name: 'Up', Status: 'passing', ServiceID: 'web1', Output: 'fine', Definition },
      { CheckID: 'host', Name: 'Host', Status: 'warning' },
    ],
  });
  const Upstreams = [{ DestinationName: 'db', LocalBindPort: 9191, Config: { limits: { max_connections: 3 } } }];
  await put('catalog/register', {
    ...node,
    Service: {
      Kind: 'connect-proxy',
      Service: 'web-proxy',
      Port: 81,
      Proxy: { DestinationServiceName: 'web', Upstreams },
    },
  });
  const { ID: session } = await put('session/create', {
    Name: 'holder',
    Node: 'Outside',
    NodeChecks: ['host'],
    TTL: '1h',
    LockDelay: '3s',
    Behavior: 'delete',
  });
  await put(`kv/lock?acquire=${session}`, 'mine');
  await post('query', {
    Name: 'near',
    Service: { Service: 'web', Tags: ['a'], Failover: { NearestN: 2 } },
    DNS: { TTL: '5s' },
  });
  const Policies = [
    {
      ID: (
        await put('acl/policy', { Name: 'reader', Rules: 'key_prefix "" { policy = "read" }', Datacenters: ['dc1'] })
      ).ID,
    },
  ];
  const Roles = [
    { ID: (await put('acl/role', { Name: 'staff', Policies, ServiceIdentities: [{ ServiceName: 'web' }] })).ID },
  ];
  await put('acl/token', { SecretID: READER, Description: 'Reads', Roles, ExpirationTTL: '1h' });
  await put('acl/create', { Name: 'Legacy', Rules: 'key "old" { policy = "read" }' });
  const deleted = await put('acl/policy', { Name: 'deleted' });
  await put('acl/token', { Policies: [...Policies, { ID: deleted.ID }], Local: true });
  await must(root.del(`/v1/acl/policy/${deleted.ID}`));
  await put('config', { Kind: 'proxy-defaults', Name: 'global', Config: { protocol: 'http', nested: { n: 1.5 } } });
  await put('config', { Kind: 'service-defaults', Name: 'db', Protocol: 'tcp' });
  await put('config', {
    Kind: 'service-resolver',
    Name: 'web',
    ConnectTimeout: '7s',
    Subsets: { all: {}, v1: { Filter: 'Service.Meta.k == v' } },
  });
  await put('config', {
    Kind: 'service-splitter',
    Name: 'web',
    Splits: [
      { Weight: 33.33, ServiceSubset: 'v1' },
      { Weight: 66.67, Service: 'next' },
    ],
  });
  await put('config', {
    Kind: 'service-router',
    Name: 'web',
    Routes: [{ Match: { HTTP: { PathPrefix: '/a' } }, Destination: { Service: 'next', RequestTimeout: '3s' } }],
  });
  await post('connect/intentions', {
    SourceName: 'web',
    DestinationName: 'db',
    Action: 'allow',
    Description: 'Needs it',
    Meta: { by: 'ops' },
  });
  await put('operator/autopilot/configuration', {
    CleanupDeadServers: true,
    LastContactThreshold: '300ms',
    MaxTrailingLogs: 500,
    ServerStabilizationTime: '5s',
  });
  if (!isLater) return session;
  await put('acl/auth-method', {
    Name: 'signed',
    Type: 'jwt',
    MaxTokenTTL: '2h',
    Config: { JWTValidationPubKeys: [newSigner().pem], ClaimMappings: { sub: 'name' } },
  });
  await put('acl/binding-rule', { AuthMethod: 'signed', BindType: 'role', BindName: 'staff' });
  await put('config', {
    Kind: 'ingress-gateway',
    Name: 'in',
    Listeners: [{ Port: 80, Protocol: 'http', Services: [{ Name: 'web' }] }],
  });
  await put('config', { Kind: 'terminating-gateway', Name: 'out', Services: [{ Name: 'db' }] });
  await put('config', {
    Kind: 'service-intentions',
    Name: 'web',
    Sources: [{ Name: 'in', Permissions: [{ Action: 'allow', HTTP: { PathPrefix: '/' } }] }],
  });
  return session;
}

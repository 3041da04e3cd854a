// A valid body for each write that is fuzzed, in an order in which all succeed.

const Meta = { a: 'b' };
const service = { ID: 'web', Port: 80, Tags: ['a'], Meta, Weights: { Passing: 2, Warning: 1 } };
const proxy = {
  DestinationServiceName: 'web',
  LocalServicePort: 80,
  Config: { protocol: 'http' },
  Upstreams: [{ DestinationName: 'db', LocalBindPort: 81 }],
};
const check = { Node: 'one', CheckID: 'up', Name: 'up', Status: 'passing', ServiceID: 'web', Output: 'fine' };
const node = { Node: 'one', Address: '127.0.0.1', TaggedAddresses: { lan: '127.0.0.1' } };
const identities = { ServiceIdentities: [{ ServiceName: 'web', Datacenters: ['dc1'] }], Policies: [{ Name: 'p' }] };
const entry = (Kind, more) => ['PUT', '/v1/config', { Kind, Name: 'web', ...more }];

export const WRITES = [
  [
    'PUT',
    '/v1/catalog/register',
    { ...node, NodeMeta: Meta, Service: { ...service, Service: 'web' }, Checks: [check] },
  ],
  [
    'PUT',
    '/v1/catalog/register',
    { ...node, Service: { Kind: 'connect-proxy', Service: 'proxy', Port: 1, Proxy: proxy } },
  ],
  ['PUT', '/v1/catalog/deregister', { Node: 'two', ServiceID: 'web' }],
  [
    'PUT',
    '/v1/coordinate/update',
    { Node: 'one', Coord: { Vec: Array(8).fill(0), Error: 1, Adjustment: 0, Height: 1 } },
  ],
  [
    'PUT',
    '/v1/session/create',
    {
      Name: 's',
      Node: 'one',
      TTL: '30s',
      LockDelay: '1s',
      Behavior: 'delete',
      NodeChecks: [],
      ServiceChecks: [{ ID: 'up' }],
    },
  ],
  [
    'PUT',
    '/v1/txn',
    [
      { KV: { Verb: 'set', Key: 'a', Value: 'YQ==', Flags: 1, Index: 0 } },
      { Node: { Verb: 'set', Node: node } },
      { Service: { Verb: 'set', Node: 'one', Service: { ...service, Service: 'web' } } },
      { Check: { Verb: 'set', Check: check } },
    ],
  ],
  ['PUT', '/v1/agent/service/register', { ...service, Name: 'web', Check: { TTL: '1h', Status: 'passing' } }],
  [
    'PUT',
    '/v1/agent/check/register',
    { ID: 'beat', Name: 'beat', TTL: '1h', Notes: 'n', DeregisterCriticalServiceAfter: '1h' },
  ],
  ['PUT', '/v1/agent/check/update/beat', { Status: 'warning', Output: 'slow' }],
  [
    'POST',
    '/v1/query',
    {
      Name: 'q',
      Service: { Service: 'web', Tags: ['!b'], Failover: { NearestN: 1 }, NodeMeta: Meta },
      DNS: { TTL: '1s' },
    },
  ],
  [
    'POST',
    '/v1/query',
    { Name: 't', Template: { Type: 'name_prefix_match', Regexp: '^(.*)$' }, Service: { Service: 'web' } },
  ],
  ['PUT', '/v1/acl/policy', { Name: 'p', Description: 'd', Rules: 'operator = "read"', Datacenters: ['dc1'] }],
  ['PUT', '/v1/acl/role', { Name: 'r', ...identities, NodeIdentities: [{ NodeName: 'one', Datacenter: 'dc1' }] }],
  ['PUT', '/v1/acl/token', { ...identities, Roles: [{ Name: 'r' }], Local: false, ExpirationTTL: '1h' }],
  ['PUT', '/v1/acl/create', { Name: 'old', Type: 'client', Rules: 'key "" { policy = "read" }' }],
  ['PUT', '/v1/namespace', { Name: 'team', Meta, ACLs: { PolicyDefaults: [{ Name: 'p' }] } }],
  entry('proxy-defaults', { Name: 'global', Config: { protocol: 'http' }, MeshGateway: { Mode: 'local' } }),
  entry('service-defaults', { Protocol: 'http', Meta, UpstreamConfig: { Defaults: { ConnectTimeoutMs: 5 } } }),
  entry('service-resolver', {
    ConnectTimeout: '5s',
    Subsets: { a: { Filter: 'Service.Port == 1' } },
    Failover: { '*': { Service: 'db' } },
  }),
  entry('service-splitter', { Splits: [{ Weight: 90 }, { Weight: 10, Service: 'db' }] }),
  entry('service-router', {
    Routes: [{ Match: { HTTP: { PathRegex: '/a.*' } }, Destination: { Service: 'db', NumRetries: 2 } }],
  }),
  entry('service-intentions', {
    Sources: [{ Name: 'db', Permissions: [{ Action: 'allow', HTTP: { Methods: ['GET'] } }] }],
  }),
  entry('ingress-gateway', {
    Name: 'in',
    Listeners: [{ Port: 80, Protocol: 'http', Services: [{ Name: 'web', Hosts: ['a.test'] }] }],
  }),
  ['POST', '/v1/connect/intentions', { SourceName: 'a', DestinationName: 'b', Action: 'deny', Meta }],
  ['POST', '/v1/discovery-chain/web', { OverrideProtocol: 'tcp', OverrideConnectTimeout: '1s' }],
  [
    'POST',
    '/v1/agent/connect/authorize',
    { Target: 'web', ClientCertURI: 'spiffe://a.consul/ns/default/dc/dc1/svc/db' },
  ],
  ['PUT', '/v1/operator/autopilot/configuration', { LastContactThreshold: '1s', MaxTrailingLogs: 5, MinQuorum: 1 }],
  ['PUT', '/api/kv/v1/entry/b', { metadata: Meta, data: { value: 'YQ==', flags: '1' } }],
];

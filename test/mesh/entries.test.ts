import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { lookUp, must, register } from '../support/discovery.js';
import { ALL_HTTP, configure, entry } from '../support/mesh.js';
import { serverFor } from '../support/server.js';

const resolver = (name, more) => entry('service-resolver', name, more);
const splitter = (name, ...Splits) => entry('service-splitter', name, { Splits });
const router = (name, ...Routes) => entry('service-router', name, { Routes });
const ingress = (name, ...Listeners) => entry('ingress-gateway', name, { Listeners });
const SUBSETS = { Subsets: { v1: { Filter: 'Service.Meta.v == 1' }, v2: { OnlyPassing: true } } };
const chainOf = async (http, name) => (await must(http.get(`/v1/discovery-chain/${name}`))).json.Chain;

t.test('what is read can be written again, and changes nothing', async (t) => {
  const { http } = await serverFor(t);
  const entries = [
    ALL_HTTP,
    entry('mesh', undefined, { TLS: { Incoming: { TLSMinVersion: 'TLSv1_3' } } }),
    entry('service-defaults', 'Web', {
      UpstreamConfig: { Defaults: { Limits: { MaxConnections: 0 }, PassiveHealthCheck: { Interval: 2e9 } } },
    }),
    resolver('Web', {
      ...SUBSETS,
      ConnectTimeout: '1.5s',
      LoadBalancer: { Policy: 'maglev', HashPolicies: [{ SourceIP: true }] },
    }),
    splitter('Web', { Weight: 33.33, ServiceSubset: 'v1' }, { Weight: 66.67, ServiceSubset: 'v2' }),
    router('Web', {
      Match: { HTTP: { PathPrefix: '/a', Methods: ['GET'] } },
      Destination: { Service: 'a', RequestTimeout: '2s' },
    }),
    entry('service-intentions', 'Web', { Sources: [{ Name: 'a', Action: 'deny' }] }),
    ingress('in', { Port: 80, Protocol: 'http', Services: [{ Name: 'Web', Hosts: ['a.test'] }] }),
    entry('terminating-gateway', 'out', {
      Services: [{ Name: '*', CAFile: 'ca.pem', SNI: 'a.test' }],
      Meta: { a: 'b' },
    }),
  ];
  await configure(http, ...entries);
  for (const written of entries) {
    const path = `/v1/config/${written.Kind}/${written.Name?.toUpperCase() ?? 'mesh'}`;
    const { json } = await http.get(path);
    t.has(json, JSON.parse(JSON.stringify(written)), written.Kind);
    await configure(http, json);
    t.strictSame((await http.get(path)).json, json);
  }
});

t.test('HCL keeps repeated blocks, labels and the case of headers', async (t) => {
  const { http, url } = await serverFor(t, {
    config: `config_entries { bootstrap = [
      { kind = "service-splitter" name = "late" splits { weight = 100 } },
      { kind = "proxy-defaults" name = "global" config { protocol = "http" } } ] }`,
  });
  await waitFor(() => must(http.get('/v1/config/service-splitter/late')));
  const write = (stdin) => praetor(['config', 'write', '-http-addr', url, '-'], { stdin });
  await write('kind = "service-resolver" name = "a" subsets "one" { only_passing = true } subsets "check" {}');
  await write(`Kind = "service-splitter" Name = "a"
    Splits { Weight = 1 ServiceSubset = "one" RequestHeaders { Set { X-Mixed_Case = "1" } } } Splits { Weight = 99 }`);
  t.strictSame((await http.get('/v1/config/service-resolver/a')).json.Subsets, {
    one: { OnlyPassing: true },
    check: {},
  });
  t.strictSame((await http.get('/v1/config/service-splitter/a')).json.Splits, [
    { Weight: 1, ServiceSubset: 'one', RequestHeaders: { Set: { 'X-Mixed_Case': '1' } } },
    { Weight: 99 },
  ]);
});

t.test('a faulty entry is refused, with its fault', async (t) => {
  const { http } = await serverFor(t);
  await configure(http, ALL_HTTP, entry('service-defaults', 'raw', { Protocol: 'tcp' }), resolver('b', SUBSETS));
  await configure(
    http,
    splitter('loop', { Weight: 100, Service: 'a' }),
    router('front', { Destination: { Service: 'b', ServiceSubset: 'v1' } }),
  );
  const Expose = { Paths: ['/a', '/b'].map((Path) => ({ Path, ListenerPort: 1 })) };
  const secured = (Hosts) =>
    ingress('a', { Port: 1, Protocol: 'http', TLS: { Enabled: true }, Services: [{ Name: 'b', Hosts }] });
  const hosts = Array.from({ length: 255 }, (_, n) => `h${n}.test`);
  await configure(http, secured(hosts.slice(1)));
  await must(http.del('/v1/config/ingress-gateway/a'));
  const cases = [
    [secured(hosts), /at most 256 names, and this needs 257/],
    [secured(['server.dc1.consul:443']), /cannot be for "server.dc1.consul"/],
    [entry('service-defaults', 'a', { Expose }), /ListenerPort "1" is given twice/],
    [{ ...ALL_HTTP, Expose }, /ListenerPort "1" is given twice/],
    [entry('proxy-defaults', 'other'), /must be "global"/],
    [entry('service-defaults', 'a', { Protocol: 'smtp' }), /Protocol is "smtp"/],
    [entry('service-defaults', 'a', { EnvoyExtensions: [{ Name: 'lua' }] }), /EnvoyExtensions is not supported/],
    [entry('service-defaults', '*'), /wildcard/],
    [resolver('a', { Subsets: { v1: { Filter: 'Nothing == 1' } } }), /Filter/],
    [resolver('a', { ConnectTimeout: '-1s' }), /at least 1ms/],
    [resolver('a', { Failover: { '*': { Service: 'raw' } } }), /speaks tcp/],
    [resolver('b', {}), /no subset "v1"/],
    [splitter('a', { Weight: 50 }, { Weight: 49, Service: 'b' }), /add up to 100/],
    [splitter('a', { Weight: 100, Service: 'loop' }), /circle/],
    [splitter('raw', { Weight: 100 }), /cannot be routed or split/],
    [router('a', { Match: { HTTP: { PathRegex: '(' } } }), /regular expression/],
    [router('a', { Destination: { RequestHeaders: { Add: { a: 'b\r\nc: d' } } } }), /line break/],
    [ingress('a', { Port: 1, Protocol: 'http', Services: [{ Name: 'b', Hosts: ['a.*.test'] }] }), /DNS name/],
    [
      entry('service-intentions', 'raw', {
        Sources: [{ Name: 'a', Permissions: [{ Action: 'allow', HTTP: { PathExact: '/' } }] }],
      }),
      /need http/,
    ],
    [{ ...ALL_HTTP, Config: {} }, /cannot be routed or split/],
  ];
  for (const [faulty, fault] of cases) t.match(await http.put('/v1/config', faulty), { status: 400, text: fault });
  t.match(
    await http.del('/v1/config/service-resolver/b'),
    { status: 400, text: /no subset/ },
    'nor can a delete break a chain',
  );
  t.match(await http.put('/api/config/v1/servicesplitter/a', { data: { splits: [{ weight: 1 }] } }), {
    status: 400,
    text: /add up/,
  });
});

t.test('a chain follows routers, nested splitters, redirects, default subsets and failover', async (t) => {
  const { http } = await serverFor(t);
  t.has(await chainOf(http, 'web'), { Protocol: 'tcp', Default: true, StartNode: 'resolver:web.default.dc1' });
  await configure(
    http,
    ALL_HTTP,
    resolver('new', { ...SUBSETS, DefaultSubset: 'v2', Failover: { v2: { Datacenters: ['dc1', 'dc2'] } } }),
    resolver('old', { Redirect: { Service: 'new' } }),
    splitter('new', { Weight: 50, ServiceSubset: 'v1' }, { Weight: 50, ServiceSubset: 'v2' }),
    splitter('web', { Weight: 90 }, { Weight: 10, Service: 'new' }),
  );
  const waiting = http.get(`/v1/discovery-chain/web?index=${(await http.get('/v1/discovery-chain/web')).index}`);
  await configure(http, router('web', { Match: { HTTP: { PathPrefix: '/old' } }, Destination: { Service: 'old' } }));
  const { Nodes, Targets, StartNode } = (await waiting).json.Chain;
  t.strictSame(
    Nodes[StartNode].Routes.map(({ NextNode }) => NextNode),
    ['resolver:v2.new.default.dc1', 'splitter:web.default'],
  );
  t.strictSame(
    Nodes['splitter:web.default'].Splits.map(({ Weight, NextNode }) => `${Weight} ${NextNode}`),
    ['90 resolver:web.default.dc1', '5 resolver:v1.new.default.dc1', '5 resolver:v2.new.default.dc1'],
  );
  t.strictSame(Nodes['resolver:v2.new.default.dc1'].Resolver.Failover, { Targets: ['v2.new.default.dc2'] });
  t.match(Targets['v1.new.default.dc1'], {
    Subset: SUBSETS.Subsets.v1,
    SNI: /^v1\.new\.default\.dc1\.internal\.[\w-]{36}\.consul$/,
  });
  const plain = (await http.send('POST', '/v1/discovery-chain/web?compile-dc=dc3', { OverrideProtocol: 'tcp' })).json
    .Chain;
  t.match(plain, { Protocol: 'tcp', StartNode: 'resolver:web.default.dc3', CustomizationHash: /^\w{8}$/ });
});

t.test('controllers store chains and links, and tell an entry of what it names in vain', async (t) => {
  const { http } = await serverFor(t);
  const resolved = (path, state) =>
    waitFor(async () => {
      const [condition] = Object.values((await http.get(`/api/${path}`)).json.status)[0].conditions;
      return condition.state === state && condition;
    });
  await configure(
    http,
    resolver('old', { Redirect: { Service: 'nwe' } }),
    entry('terminating-gateway', 'out', { Services: [{ Name: '*' }] }),
  );
  t.match(await resolved('config/v1/serviceresolver/old', 'STATE_FALSE'), {
    reason: 'UnknownService',
    message: /default\/nwe/,
  });
  await register(http, 'n', { Service: { Service: 'nwe' } });
  await resolved('config/v1/serviceresolver/old', 'STATE_TRUE');
  await waitFor(async () => (await http.get('/api/mesh/v1/gatewaylinks/out')).json.data.links[0].service === 'nwe');
  await configure(http, resolver('nwe', { ConnectTimeout: '9s' }));
  await waitFor(async () => (await http.get('/api/mesh/v1/discoverychain/old')).text.includes('"9s"'));
  t.equal((await http.del('/api/mesh/v1/discoverychain/old')).status, 403);
  await must(http.del('/v1/config/service-resolver/old'));
  await waitFor(async () => (await http.get('/api/mesh/v1/discoverychain/old')).status === 404);
});

t.test("an ingress wildcard takes the services of its listener's protocol, in DNS too", async (t) => {
  const { http, addresses } = await serverFor(t, { ports: { dns: 0 } });
  await configure(
    http,
    entry('service-defaults', 'site', { Protocol: 'http' }),
    ingress('in', { Port: 80, Protocol: 'http', Services: [{ Name: '*' }] }),
  );
  for (const Service of [{ Service: 'site' }, { Service: 'db' }, { Service: 'in', Kind: 'ingress-gateway' }])
    await register(http, 'n', { Service });
  t.strictSame(
    (await http.get('/v1/catalog/gateway-services/in')).json.map(({ Service }) => Service.Name),
    ['site'],
  );
  t.strictSame((await lookUp(addresses.dns[0], 'site.ingress.consul')).data, ['192.0.2.1']);
  t.strictSame((await http.get('/v1/health/ingress/db')).json, []);
});

t.test("a proxy's registration wins over service-defaults, and those over proxy-defaults", async (t) => {
  const { http } = await serverFor(t);
  const proxy = {
    Config: { own: 1 },
    Upstreams: [{ DestinationName: 'db', LocalBindPort: 9, Config: { connect_timeout_ms: 7 } }],
  };
  await must(
    http.put('/v1/agent/service/register', {
      Name: 'web',
      Port: 1,
      Connect: { SidecarService: { Proxy: proxy, Check: { TTL: '1h' } } },
    }),
  );
  await configure(
    http,
    entry('proxy-defaults', 'global', { Config: { own: 2, protocol: 'http' }, MeshGateway: { Mode: 'local' } }),
  );
  const path = '/v1/agent/service/web-sidecar-proxy';
  const waiting = http.get(`${path}?hash=${(await http.get(path)).json.ContentHash}`);
  await configure(
    http,
    entry('service-defaults', 'web', {
      Protocol: 'grpc',
      UpstreamConfig: { Defaults: { ConnectTimeoutMs: 1, Limits: { MaxConnections: 3 } } },
    }),
  );
  const merged = {
    Config: { own: 1, protocol: 'grpc' },
    Upstreams: [
      {
        MeshGateway: { Mode: 'local' },
        Config: { protocol: 'http', connect_timeout_ms: 7, limits: { max_connections: 3 } },
      },
    ],
  };
  t.has((await waiting).json.Proxy, merged);
  t.has((await http.get('/v1/health/connect/web?merge-central-config')).json[0].Service.Proxy, merged);
  t.has((await http.get('/v1/catalog/connect/web?merge-central-config')).json[0].ServiceProxy, merged);
  t.strictSame((await http.get('/v1/catalog/connect/web')).json[0].ServiceProxy.Config, { own: 1 });
});

t.test('an entry is written by who owns its service and may read where it leads', async (t) => {
  const { root, grant } = await guardedServer(t);
  await configure(root, ALL_HTTP);
  const owner = await grant(rule('service', 'web', 'write') + rule('service', 'seen', 'read'));
  const statusOf = async (http, written) => (await http.put('/v1/config', written)).status;
  const gateway = entry('terminating-gateway', 'web', { Services: [{ Name: 'seen' }, { Name: 'hidden' }] });
  t.equal(await statusOf(owner, splitter('web', { Weight: 100, Service: 'seen' })), 200);
  for (const refused of [splitter('web', { Weight: 100, Service: 'hidden' }), resolver('seen', {}), ALL_HTTP, gateway])
    t.equal(await statusOf(owner, refused), 403, refused.Kind);
  t.equal(await statusOf(await grant('mesh = "write"'), gateway), 200);
  t.strictSame(
    (await owner.get('/v1/catalog/gateway-services/web')).json.map(({ Service }) => Service.Name),
    ['seen'],
  );
});

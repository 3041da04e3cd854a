import t from 'tap';
import { proxyFor } from '../support/ads.js';
import { must } from '../support/discovery.js';
import { meshFor, upstreams } from '../support/envoy-mesh.js';
import { addressOf, allAt, endpointsIn, named } from '../support/envoy-rules.js';

const namesOf = (filters) => filters.map(({ name }) => name.replace(/.*\./, ''));
const CHANGES = { Add: { 'x-a': '1' }, Set: { 'x-b': '2' }, Remove: ['x-c'] };

for (const [protocol, last, httpFilters] of [
  ['tcp', ['rbac', 'tcp_proxy'], []],
  ['http', ['http_connection_manager'], ['rbac', 'router']],
  ['grpc', ['http_connection_manager'], ['rbac', 'grpc_stats', 'grpc_http1_bridge', 'router']],
])
  t.test(`a sidecar for ${protocol} honours every option`, async (t) => {
    const mesh = await meshFor(t);
    await mesh.entry('proxy-defaults', 'global', { Config: { protocol } });
    await mesh.native('db', 1);
    await mesh.native('db', 2, 'critical');
    await mesh.native('db', 3, 'passing', { Address: 'db.example' });
    const Config = {
      connect_timeout_ms: 1500,
      balance_outbound_connections: 'exact_balance',
      limits: { max_connections: 1, max_pending_requests: 2, max_concurrent_requests: 3 },
      passive_health_check: {
        interval: '2s',
        max_failures: 4,
        enforcing_consecutive_5xx: 0,
        max_ejection_percent: 50,
        base_ejection_time: '9s',
      },
    };
    await mesh.sidecar('web', {
      Config: {
        bind_address: '::1',
        bind_port: '21001',
        local_connect_timeout_ms: 250,
        local_request_timeout_ms: 0,
        local_idle_timeout_ms: 7000,
        max_inbound_connections: 12,
        balance_inbound_connections: 'exact_balance',
      },
      Upstreams: [
        { DestinationName: 'db', LocalBindPort: 9000, Config },
        { DestinationName: 'cache', LocalBindSocketPath: '/run/cache.sock', LocalBindSocketMode: '0660' },
      ],
    });
    const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
    await until();
    const inbound = named(has.listener, 'public_listener');
    t.equal(addressOf(inbound.address), '::1:21001');
    t.same(namesOf(inbound.filter_chains[0].filters), ['connection_limit', ...last]);
    t.same(namesOf(allAt(inbound, 'http_filters')), httpFilters);
    t.same(allAt(inbound, 'require_client_certificate'), [true]);
    t.same(
      allAt(inbound, 'route'),
      protocol === 'tcp' ? [] : [{ cluster: 'local_app', timeout: '0s', idle_timeout: '7s' }],
    );
    t.match(has.cluster.local_app, { connect_timeout: '0.250s' });
    t.equal(allAt(has.cluster, 'http2_protocol_options').length, protocol === 'grpc' ? 3 : 0);
    t.same(named(has.listener, 'cache').address, { pipe: { path: '/run/cache.sock', mode: 0o660 } });
    t.same(named(has.listener, 'db').connection_balance_config, { exact_balance: {} });
    const db = Object.values(has.cluster).find(({ name }) => /\bdb\./.test(name));
    t.match(db, {
      connect_timeout: '1.500s',
      circuit_breakers: { thresholds: [{ max_connections: 1, max_pending_requests: 2, max_requests: 3 }] },
      outlier_detection: { consecutive_5xx: 4, interval: '2s', enforcing_consecutive_5xx: 0, max_ejection_percent: 50 },
    });
    t.match(allAt(db, 'matcher'), [{ exact: /^spiffe:\/\/[^/]+\/ns\/default\/dc\/dc1\/svc\/db$/ }]);
    t.same(endpointsIn(has.endpoints[db.name]), ['127.0.0.1:1 HEALTHY', '127.0.0.1:2 UNHEALTHY']);
    t.match(mesh.logged, [{ message: 'db.example is left out' }]);
  });

t.test('routers, splitters, subsets and failover become routes and clusters', async (t) => {
  const mesh = await meshFor(t);
  await mesh.entry('proxy-defaults', 'global', { Config: { protocol: 'http' } });
  await mesh.native('api', 1, 'passing', { Meta: { v: '1' } });
  await mesh.native('api', 2, 'warning', { Meta: { v: '2' } });
  const Subsets = {
    v1: { Filter: 'Service.Meta.v == "1"' },
    v2: { Filter: 'Service.Meta.v == "2"', OnlyPassing: true },
  };
  await mesh.entry('service-resolver', 'api', { Subsets, Failover: { v2: { Service: 'spare' } } });
  const Splits = [
    { Weight: 66.67, ServiceSubset: 'v1', RequestHeaders: CHANGES, ResponseHeaders: CHANGES },
    { Weight: 33.33, ServiceSubset: 'v2' },
    { Weight: 0, Service: 'idle' },
  ];
  await mesh.entry('service-splitter', 'api', { Splits });
  const tests = [{ Present: true }, { Exact: 'a' }, { Regex: 'b+' }];
  const Header = [...tests, { Prefix: 'c' }, { Suffix: 'd', Invert: true }].map((test) => ({ Name: 'x', ...test }));
  const Destination = {
    Service: 'admin',
    PrefixRewrite: '/',
    RequestTimeout: '3s',
    IdleTimeout: '4s',
    NumRetries: 2,
    RetryOn: ['reset'],
    RetryOnConnectFailure: true,
    RetryOnStatusCodes: [503],
    RequestHeaders: CHANGES,
    ResponseHeaders: CHANGES,
  };
  const Routes = [
    { Match: { HTTP: { PathPrefix: '/admin/' } }, Destination },
    { Match: { HTTP: { PathExact: '/x', Methods: ['get', 'put'] } } },
    { Match: { HTTP: { PathRegex: '/\\d+', Header } } },
    { Match: { HTTP: { QueryParam: tests.map((test) => ({ Name: 'q', ...test })) } } },
  ];
  await mesh.entry('service-router', 'api', { Routes });
  await mesh.sidecar('web', { Upstreams: upstreams('api') });
  const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
  await until();
  const routes = allAt(has.routes.api, 'routes');
  const matches = [
    { present_match: true },
    { string_match: { exact: 'a' } },
    { string_match: { safe_regex: { regex: 'b+' } } },
  ];
  const headers = [
    ...matches,
    { string_match: { prefix: 'c' } },
    { string_match: { suffix: 'd' }, invert_match: true },
  ];
  t.same(allAt(routes, 'match'), [
    { prefix: '/admin/' },
    { path: '/x', headers: [{ name: ':method', string_match: { safe_regex: { regex: 'GET|PUT' } } }] },
    { safe_regex: { regex: '/\\d+' }, headers: headers.map((each) => ({ name: 'x', ...each })) },
    { prefix: '/', query_parameters: matches.map((each) => ({ name: 'q', ...each })) },
    { prefix: '/' },
  ]);
  t.match(routes[0], {
    route: {
      cluster: /^admin\./,
      prefix_rewrite: '/',
      timeout: '3s',
      idle_timeout: '4s',
      retry_policy: { retry_on: 'reset,connect-failure,retriable-status-codes', num_retries: 2 },
    },
    request_headers_to_add: [{ header: { key: 'x-a' } }, { append_action: 'OVERWRITE_IF_EXISTS_OR_ADD' }],
    response_headers_to_remove: ['x-c'],
  });
  t.same(allAt(routes[4], 'weight'), [6667, 3333]);
  t.same(endpointsIn(named(has.endpoints, 'v1.api.')), ['127.0.0.1:1 HEALTHY']);
  t.same(endpointsIn(named(has.endpoints, 'failover-target~v2.api.')), ['127.0.0.1:2 UNHEALTHY']);
  t.match(allAt(named(has.cluster, 'v2.api.'), 'clusters'), [/~v2\.api\./, /~spare\./]);
});

t.test('each load balancer has its policy and its settings', async (t) => {
  const mesh = await meshFor(t);
  await mesh.entry('proxy-defaults', 'global', { Config: { protocol: 'http' } });
  const HashPolicies = [
    { Field: 'header', FieldValue: 'x-user', Terminal: true },
    { Field: 'cookie', FieldValue: 'a', CookieConfig: { Session: true } },
    { Field: 'cookie', FieldValue: 'b', CookieConfig: { TTL: '1m', Path: '/' } },
    { Field: 'query_parameter', FieldValue: 'q' },
    { SourceIP: true },
  ];
  const balancers = {
    ring: { Policy: 'ring_hash', RingHashConfig: { MinimumRingSize: 8, MaximumRingSize: 64 }, HashPolicies },
    maglev: { Policy: 'maglev', HashPolicies },
    least: { Policy: 'least_request', LeastRequestConfig: { ChoiceCount: 3 } },
    random: { Policy: 'random' },
  };
  for (const [name, LoadBalancer] of Object.entries(balancers))
    await mesh.entry('service-resolver', name, { LoadBalancer });
  await mesh.sidecar('web', { Upstreams: upstreams(...Object.keys(balancers)) });
  const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
  await until();
  for (const [name, { Policy }] of Object.entries(balancers))
    t.equal(named(has.cluster, name).lb_policy, Policy.toUpperCase());
  t.same(named(has.cluster, 'ring').ring_hash_lb_config, { minimum_ring_size: '8', maximum_ring_size: '64' });
  t.same(named(has.cluster, 'least').least_request_lb_config, { choice_count: 3 });
  t.same(allAt(has.routes.maglev, 'hash_policy'), [
    { header: { header_name: 'x-user' }, terminal: true },
    { cookie: { name: 'a', ttl: '0s' } },
    { cookie: { name: 'b', ttl: '60s', path: '/' } },
    { query_parameter: { name: 'q' } },
    { connection_properties: { source_ip: true } },
  ]);
});

t.test("a prepared query's instances are there from the first answer", async (t) => {
  const mesh = await meshFor(t);
  await mesh.native('db', 1);
  await must(mesh.http.send('POST', '/v1/query', { Name: 'nearest', Service: { Service: 'db' } }));
  const Upstreams = upstreams('nearest', 'absent').map((each) => ({ ...each, DestinationType: 'prepared_query' }));
  await mesh.sidecar('web', { Upstreams });
  const { has, until, responses } = proxyFor(t, mesh.address, 'web-proxy');
  await until();
  const first = (kind) => responses.find((response) => response.kind === kind).resources;
  t.same(endpointsIn(named(first('endpoints'), 'nearest')), ['127.0.0.1:1 HEALTHY']);
  t.match(allAt(named(first('cluster'), 'nearest'), 'exact'), [/\/svc\/db$/]);
  t.same(endpointsIn(named(has.endpoints, 'absent')), []);
});

t.test('an exposed path is open without TLS, and nothing beside it', async (t) => {
  const mesh = await meshFor(t);
  const Paths = [{ Path: '/health', ListenerPort: 21_500, LocalPathPort: 8081, Protocol: 'http2' }];
  await mesh.sidecar('web', { Expose: { Paths } });
  const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
  const listener = await until(() => named(has.listener, 'exposed_path'));
  t.same(allAt(listener, 'transport_socket'), []);
  t.same(allAt(listener, 'match'), [{ path: '/health' }]);
  t.same(allAt(has.cluster[allAt(listener, 'cluster')[0]], 'port_value'), [8081]);
});

t.test("the mesh entry's TLS settings reach both directions", async (t) => {
  const mesh = await meshFor(t);
  const suites = {
    TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256: 'ECDHE-ECDSA-AES128-GCM-SHA256',
    TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256: 'ECDHE-RSA-CHACHA20-POLY1305',
    TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA: 'ECDHE-RSA-AES256-SHA',
    TLS_RSA_WITH_AES_256_GCM_SHA384: 'AES256-GCM-SHA384',
  };
  await mesh.sidecar('web', { Config: { protocol: 'http' }, Upstreams: upstreams('db') });
  const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
  await until(() => allAt(has.listener, 'forward_client_cert_details')[0] === 'APPEND_FORWARD');
  await mesh.entry('mesh', 'mesh', {
    TLS: {
      Incoming: { TLSMaxVersion: 'TLSv1_2', CipherSuites: Object.keys(suites) },
      Outgoing: { TLSMinVersion: 'TLSv1_3' },
    },
    HTTP: { SanitizeXForwardedClientCert: true },
  });
  await until(() => allAt(has.listener, 'forward_client_cert_details').length === 0);
  t.same(allAt(has.listener, 'tls_params'), [
    { tls_maximum_protocol_version: 'TLSv1_2', cipher_suites: Object.values(suites) },
  ]);
  t.same(allAt(has.cluster, 'tls_params'), [
    { tls_minimum_protocol_version: 'TLSv1_3', tls_maximum_protocol_version: 'TLSv1_3' },
  ]);
});

t.test('a setting that Envoy would refuse is logged and left out', async (t) => {
  const mesh = await meshFor(t);
  const Config = { bind_port: 70_000, bind_address: 'web.example', protocol: 'smtp', envoy_local_cluster_json: '{}' };
  const Upstreams = [{ ...upstreams('db')[0], Config: { passive_health_check: { max_ejection_percent: 101 } } }];
  await mesh.sidecar('web', { Config, Upstreams, Mode: 'transparent' }, { Address: 'web.example' });
  const { has, until } = proxyFor(t, mesh.address, 'web-proxy');
  await until();
  t.equal(addressOf(named(has.listener, 'public_listener').address), '0.0.0.0:21000');
  for (const key of [...Object.keys(Config), 'max_ejection_percent', 'transparent'])
    t.equal(mesh.logged.filter(({ message }) => message.includes(key)).length, 1, key);
});

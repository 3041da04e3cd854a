// A config entry of every kind, for new fixtures.
const Meta = { team: 'shop' };
const headers = { Add: { 'x-added': 'a' }, Set: { 'x-set': 'b' }, Remove: ['x-removed'] };
const changes = { RequestHeaders: headers, ResponseHeaders: headers };
const limits = { MaxConnections: 10, MaxPendingRequests: 20, MaxConcurrentRequests: 30 };
const PassiveHealthCheck = {
  Interval: '5s',
  MaxFailures: 3,
  EnforcingConsecutive5xx: 90,
  MaxEjectionPercent: 40,
  BaseEjectionTime: '20s',
};
const tls = {
  TLSMinVersion: 'TLSv1_2',
  TLSMaxVersion: 'TLSv1_2',
  CipherSuites: ['TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256'],
};
const proxying = {
  Mode: 'direct',
  TransparentProxy: { OutboundListenerPort: 15_001, DialedDirectly: true },
  MeshGateway: { Mode: 'local' },
  Expose: { Checks: true, Paths: [{ ListenerPort: 21_500, Path: '/up', LocalPathPort: 8080, Protocol: 'http' }] },
};
const upstream = {
  Protocol: 'http',
  ConnectTimeoutMs: 1500,
  Limits: limits,
  PassiveHealthCheck,
  MeshGateway: { Mode: 'remote' },
  BalanceOutboundConnections: 'exact_balance',
};
const matches = [
  { Name: 'x-a', Present: true, Invert: true },
  { Name: 'x-b', Exact: 'b' },
  { Name: 'x-c', Prefix: 'c' },
  { Name: 'x-d', Suffix: 'd' },
  { Name: 'x-e', Regex: 'e+' },
];
const rates = (ReadRate) => ({ ReadRate, WriteRate: ReadRate + 1 });
const entry = (Kind, Name, more) => ({ Kind, Name, Meta, ...more });

export const entries = [
  entry('proxy-defaults', 'global', { Config: { protocol: 'http', nested: { list: [1, true] } }, ...proxying }),
  entry('mesh', 'mesh', {
    TransparentProxy: { MeshDestinationsOnly: true },
    TLS: { Incoming: tls, Outgoing: tls },
    HTTP: { SanitizeXForwardedClientCert: true },
  }),
  entry('service-defaults', 'web', {
    Protocol: 'http',
    ...proxying,
    UpstreamConfig: { Defaults: upstream, Overrides: [{ Name: 'api', ...upstream }] },
    MaxInboundConnections: 100,
    LocalConnectTimeoutMs: 200,
    LocalRequestTimeoutMs: 300,
    BalanceInboundConnections: 'exact_balance',
  }),
  entry('service-defaults', 'billing', { ExternalSNI: 'billing.test' }),
  entry('service-resolver', 'api', {
    DefaultSubset: 'v1',
    Subsets: {
      v1: { Filter: 'Service.Meta.version == "1"', OnlyPassing: true },
      v2: { Filter: '"v2" in Service.Tags' },
    },
    Failover: { v1: { Service: 'web' }, v2: { Targets: [{ Service: 'api', ServiceSubset: 'v1' }] } },
    ConnectTimeout: '3s',
    RequestTimeout: '4.5s',
    LoadBalancer: {
      Policy: 'ring_hash',
      RingHashConfig: { MinimumRingSize: 16, MaximumRingSize: 64 },
      HashPolicies: [
        { Field: 'cookie', FieldValue: 'cart', CookieConfig: { TTL: '1m', Path: '/' }, Terminal: true },
        { SourceIP: true },
      ],
    },
  }),
  entry('service-resolver', 'former', { Redirect: { Service: 'api', ServiceSubset: 'v2' } }),
  entry('service-splitter', 'api', {
    Splits: [
      { Weight: 87.5, ServiceSubset: 'v1', ...changes },
      { Weight: 12.5, Service: 'web' },
    ],
  }),
  entry('service-router', 'front', {
    Routes: [
      {
        Match: {
          HTTP: { PathPrefix: '/api', Header: matches, QueryParam: [{ Name: 'q', Exact: '1' }], Methods: ['GET'] },
        },
        Destination: {
          Service: 'api',
          ServiceSubset: 'v2',
          PrefixRewrite: '/',
          RequestTimeout: '2s',
          IdleTimeout: '30s',
          NumRetries: 2,
          RetryOnConnectFailure: true,
          RetryOn: ['reset'],
          RetryOnStatusCodes: [503],
          ...changes,
        },
      },
    ],
  }),
  entry('service-intentions', 'api', {
    Sources: [
      { Name: 'web', Description: 'Reads only', Permissions: [{ Action: 'allow', HTTP: { PathExact: '/items' } }] },
      { Name: '*', Action: 'deny' },
    ],
  }),
  entry('ingress-gateway', 'way-in', {
    TLS: { Enabled: true, ...tls },
    Defaults: { ...limits, PassiveHealthCheck },
    Listeners: [
      {
        Port: 8443,
        Protocol: 'http',
        Services: [{ Name: 'web', Hosts: ['web.test'], ...changes, ...limits, PassiveHealthCheck }],
      },
    ],
  }),
  entry('terminating-gateway', 'way-out', {
    Services: [{ Name: 'billing', CAFile: 'ca.pem', CertFile: 'cert.pem', KeyFile: 'key.pem', SNI: 'billing.test' }],
  }),
  entry('control-plane-request-limit', 'limits', {
    Mode: 'permissive',
    ...rates(1000),
    KV: rates(2000),
    ACL: rates(3000),
    Catalog: rates(4000),
  }),
];

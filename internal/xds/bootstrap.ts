// The file that Envoy starts from. It holds the way to the agent, and all else comes from there.
import { isIP } from 'node:net';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { isJsonArray, type Json, type JsonObject, parseJson } from '../lib/json/exact.js';
import { lenient, shape } from '../lib/json/shape.js';
import { splitHostPort } from '../lib/net/address.js';

const { string } = shape;
const TYPES = 'type.googleapis.com/envoy.';
const PROMETHEUS_BACKEND = 'prometheus_backend';

const optionsShape = lenient({
  envoy_statsd_url: string,
  envoy_dogstatsd_url: string,
  envoy_prometheus_bind_addr: string,
  envoy_stats_bind_addr: string,
  envoy_ready_bind_addr: string,
  envoy_stats_tags: shape.list(string),
  envoy_stats_flush_interval: flushInterval,
  envoy_extra_static_clusters_json: fragments,
  envoy_extra_static_listeners_json: fragments,
  envoy_extra_stats_sinks_json: fragments,
  envoy_stats_config_json: fragments,
  envoy_tracing_json: fragments,
  envoy_bootstrap_json_tpl: unsupported,
  envoy_telemetry_collector_bind_socket_dir: unsupported,
});

interface Address {
  readonly host: string;
  readonly port: number;
}

export interface BootstrapPlan {
  readonly proxyId: string;
  /** The service that it stands for, or the gateway's name. */
  readonly service: string;
  readonly namespace: string;
  readonly datacenter: string;
  readonly token: string;
  /** With authorities, in PEM, it is reached over TLS. */
  readonly agent: (Address | { readonly socketPath: string }) & {
    readonly tls?: { ca: string; cert: string; key: string } | undefined;
  };
  readonly admin: Address;
  readonly adminAccessLog?: string | undefined;
  /** Where to answer /ready, unless the proxy's Config says. */
  readonly readyAddress?: string | undefined;
  /** For envoy_prometheus_bind_addr: its path, and a port on loopback that answers in place of Envoy itself. */
  readonly prometheus?: { readonly path: string | undefined; readonly backendPort: number | undefined };
  /** The proxy's opaque Config. */
  readonly config: Json | undefined;
}

export function bootstrapOf({
  proxyId,
  service,
  namespace,
  datacenter,
  token,
  agent,
  admin,
  adminAccessLog,
  readyAddress = '',
  prometheus,
  config,
}: BootstrapPlan): JsonObject {
  const options = optionsShape(config, 'Proxy.Config');
  if (!isIP(admin.host)) throw invalid(`the admin interface's address ${quote(admin.host)} must be an IP address`);
  const backend = prometheus?.backendPort
    ? [clusterAt(PROMETHEUS_BACKEND, { host: '127.0.0.1', port: prometheus.backendPort })]
    : [];
  const exposed = [
    adminListener(
      'prometheus_metrics',
      options.envoy_prometheus_bind_addr,
      { path: prometheus?.path ?? '/metrics' },
      '/stats/prometheus',
      backend.length > 0 ? PROMETHEUS_BACKEND : undefined,
    ),
    adminListener('metrics', options.envoy_stats_bind_addr, { prefix: '/stats' }, '/stats'),
    adminListener('ready', options.envoy_ready_bind_addr || readyAddress, { path: '/ready' }, '/ready'),
  ].flat();
  const tags = [
    ...options.envoy_stats_tags.map((tag) => tag.split(/=(.*)/s)),
    ['local_cluster', service],
    ['consul.source.service', service],
    ['consul.source.namespace', namespace],
    ['consul.source.datacenter', datacenter],
  ];
  const fromAds = { ads: {}, resource_api_version: 'V3', initial_fetch_timeout: '0s' };
  return {
    admin: { address: socketJson(admin), access_log: adminAccessLog ? [fileLog(adminAccessLog)] : undefined },
    node: { id: proxyId, cluster: service, metadata: { namespace } },
    // The patterns that intentions become are longer than Envoy takes by default.
    layered_runtime: { layers: [{ name: 'base', static_layer: { 're2.max_program_size.error_level': 1_048_576 } }] },
    static_resources: {
      clusters: [
        agentCluster(agent),
        ...(exposed.length > 0 ? [clusterAt('self_admin', admin)] : []),
        ...backend,
        ...options.envoy_extra_static_clusters_json,
      ],
      listeners: [...exposed, ...options.envoy_extra_static_listeners_json],
    },
    stats_sinks: [
      ...sink('statsd', 'StatsdSink', options.envoy_statsd_url),
      ...sink('dog_statsd', 'DogStatsdSink', options.envoy_dogstatsd_url),
      ...options.envoy_extra_stats_sinks_json,
    ],
    stats_config: options.envoy_stats_config_json[0] ?? {
      use_all_default_tags: true,
      stats_tags: tags
        .filter(([name], position) => tags.findIndex(([other]) => other === name) === position)
        .map(([name, value]) => ({ tag_name: name, fixed_value: value || '1' })),
    },
    stats_flush_interval: options.envoy_stats_flush_interval
      ? `${options.envoy_stats_flush_interval / 1000}s`
      : undefined,
    tracing: options.envoy_tracing_json[0],
    dynamic_resources: {
      lds_config: fromAds,
      cds_config: fromAds,
      ads_config: {
        api_type: 'DELTA_GRPC',
        transport_api_version: 'V3',
        grpc_services: [
          {
            envoy_grpc: { cluster_name: 'local_agent' },
            initial_metadata: token ? [{ key: 'x-consul-token', value: token }] : [],
          },
        ],
      },
    },
  };
}

function socketJson({ host, port }: Address): JsonObject {
  return { socket_address: { address: host, port_value: port } };
}

function fileLog(path: string): JsonObject {
  return {
    name: 'envoy.access_loggers.file',
    typed_config: { '@type': `${TYPES}extensions.access_loggers.file.v3.FileAccessLog`, path },
  };
}

function clusterAt(name: string, target: BootstrapPlan['agent']): JsonObject {
  const address = 'host' in target ? socketJson(target) : { pipe: { path: target.socketPath } };
  return {
    name,
    connect_timeout: '5s',
    type: 'host' in target && !isIP(target.host) ? 'LOGICAL_DNS' : 'STATIC',
    dns_lookup_family: 'V4_PREFERRED',
    load_assignment: {
      cluster_name: name,
      endpoints: [{ lb_endpoints: [{ endpoint: { address } }] }],
    },
  };
}

function agentCluster(agent: BootstrapPlan['agent']): JsonObject {
  const { tls } = agent;
  // Every agent's certificate from `tls cert create` and from auto_encrypt has this name.
  const host = 'host' in agent ? agent.host : 'localhost';
  const http2 = 'extensions.upstreams.http.v3.HttpProtocolOptions';
  const context = tls && {
    alpn_protocols: ['h2'],
    tls_params: { tls_maximum_protocol_version: 'TLSv1_3' },
    tls_certificates: tls.cert
      ? [{ certificate_chain: { inline_string: tls.cert }, private_key: { inline_string: tls.key } }]
      : [],
    validation_context: {
      trusted_ca: { inline_string: tls.ca },
      match_typed_subject_alt_names: [{ san_type: isIP(host) ? 'IP_ADDRESS' : 'DNS', matcher: { exact: host } }],
    },
  };
  return {
    ...clusterAt('local_agent', agent),
    typed_extension_protocol_options: {
      [`envoy.${http2}`]: { '@type': TYPES + http2, explicit_http_config: { http2_protocol_options: {} } },
    },
    transport_socket: context && {
      name: 'envoy.transport_sockets.tls',
      typed_config: {
        '@type': `${TYPES}extensions.transport_sockets.tls.v3.UpstreamTlsContext`,
        common_tls_context: context,
      },
    },
  };
}

/** Opens one path of Envoy's admin interface to the network. */
function adminListener(
  role: string,
  bind: string,
  match: JsonObject,
  rewrite: string,
  cluster = 'self_admin',
): JsonObject[] {
  if (!bind) return [];
  const manager = {
    '@type': `${TYPES}extensions.filters.network.http_connection_manager.v3.HttpConnectionManager`,
    stat_prefix: `envoy_${role}`,
    normalize_path: true,
    route_config: {
      name: role,
      virtual_hosts: [{ name: role, domains: ['*'], routes: [{ match, route: { cluster, prefix_rewrite: rewrite } }] }],
    },
    http_filters: [
      {
        name: 'envoy.filters.http.router',
        typed_config: { '@type': `${TYPES}extensions.filters.http.router.v3.Router` },
      },
    ],
  };
  const filters = [{ name: 'envoy.filters.network.http_connection_manager', typed_config: manager }];
  return [{ name: `envoy_${role}_listener`, address: socketJson(addressIn(bind)), filter_chains: [{ filters }] }];
}

function sink(name: string, type: string, given: string): JsonObject[] {
  if (!given) return [];
  const url = given.startsWith('$')
    ? (process.env[given.slice(1)] ?? '')
    : given.replace(/\$\{HOST_IP\}/g, () => process.env.HOST_IP ?? '');
  const [, scheme, rest = ''] = /^(udp|unix):\/\/(.+)$/.exec(url) ?? [];
  if (!scheme) throw invalid(`${quote(given)} is neither udp://IP:PORT nor unix://PATH, nor a variable that holds one`);
  const address = scheme === 'udp' ? socketJson(addressIn(rest)) : { pipe: { path: rest } };
  return [
    { name: `envoy.stat_sinks.${name}`, typed_config: { '@type': `${TYPES}config.metrics.v3.${type}`, address } },
  ];
}

function addressIn(text: string): Address {
  const address = orInvalid(quote(text), () => splitHostPort(text, 0));
  if (!isIP(address.host) || address.port === 0) throw invalid(`${quote(text)} must be an IP address and a port`);
  return address;
}

/** JSON objects with commas between them, in a string. */
function fragments(value: Json | undefined, path: string): readonly Json[] {
  const parsed = parseJson(`[${string(value, path)}]`, path);
  return isJsonArray(parsed) ? parsed : [];
}

function flushInterval(value: Json | undefined, path: string): number {
  const ms = Math.ceil(shape.duration(value, path));
  if (ms < 0 || ms >= 300_000) throw invalid(`${path} must be from 1ms to under 5m`);
  return ms;
}

function unsupported(value: Json | undefined, path: string): void {
  if (value) throw invalid(`${path} is not supported by Praetor`);
}

import { durationFromMs } from '@bufbuild/protobuf/wkt';
import type {
  Proxy_ExposedPath as ExposedPath,
  Proxy_Upstream as Upstream,
} from '../../gen/praetor/catalog/v1/service_pb.js';
import { Listener_Direction as Direction } from '../../gen/praetor/xds/v1/listener_pb.js';
import { joinHostPort } from '../lib/net/address.js';
import { isHttpLike, readAdmissions } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { addLocalCluster } from './clusters.js';
import { bindable, filter, socketAt } from './envoy.js';
import { admitting, anyHost, fromRds, httpManager, tcpProxy } from './filters.js';
import { proxyOptions } from './options.js';
import { inboundTls } from './tls.js';
import { addUpstream } from './upstreams.js';

const EXACT = { exactBalance: {} };

/** A listener for the mesh's connections to the service, and one on loopback for each of its upstreams. */
export function buildSidecar(build: Build, identity: string): void {
  const { proxy, each } = build;
  const parts = [
    () => addPublicListener(build, identity),
    ...proxy.upstreams.map((upstream) => () => addUpstreamListener(build, upstream, identity)),
    ...proxy.exposedPaths.map((path) => () => addExposedPath(build, path)),
  ];
  each(parts, (part) => part());
}

/** What an upstream's listener and routes are named by. */
export function upstreamId({ destinationType, destinationName, destinationNamespace, datacenter }: Upstream): string {
  const kind = destinationType === 'prepared_query' ? 'prepared_query:' : '';
  return `${kind}${destinationNamespace && `${destinationNamespace}/`}${destinationName}${datacenter && `?dc=${datacenter}`}`;
}

function bindAddress(build: Build): string {
  return proxyOptions(build).bind_address || bindable(build.service.address);
}

function addPublicListener(build: Build, identity: string): void {
  const { service, proxy, namespace, sources, resources } = build;
  const admissions = sources.need(readAdmissions, { namespace, name: proxy.destinationServiceName });
  const options = proxyOptions(build);
  const [address, port, protocol] = [bindAddress(build), options.bind_port || service.port, options.protocol];
  const duration = (ms: number | undefined): ReturnType<typeof durationFromMs> | undefined =>
    ms === undefined ? undefined : durationFromMs(ms);
  const action = {
    cluster: addLocalCluster(build, 'local_app', protocol, proxy.localServicePort),
    timeout: duration(options.local_request_timeout_ms),
    idleTimeout: duration(options.local_idle_timeout_ms),
  };
  const most = BigInt(options.max_inbound_connections);
  const limits = most
    ? [filter('network.connection_limit', { statPrefix: 'inbound_connection_limit', maxConnections: most })]
    : [];
  resources.add('listener', `public_listener:${joinHostPort(address, port)}`, {
    address: port === 0 ? { pipe: { path: service.socketPath } } : socketAt(address, port),
    trafficDirection: Direction.INBOUND,
    connectionBalanceConfig: options.balance_inbound_connections ? EXACT : undefined,
    filterChains: [
      {
        transportSocket: inboundTls(build, identity, protocol),
        filters: [...limits, ...admitting(build, 'public_listener', protocol, admissions, action)],
      },
    ],
  });
}

function addUpstreamListener(build: Build, upstream: Upstream, identity: string): void {
  const way = addUpstream(build, upstream, identity);
  if (!way) return;
  const { localBindPort: port, localBindSocketPath: path, localBindSocketMode: mode } = upstream;
  const [id, address] = [upstreamId(upstream), upstream.localBindAddress || '127.0.0.1'];
  const statPrefix = `upstream.${id.replace(/[:?=/]/g, '_')}`;
  const last = isHttpLike(way.protocol)
    ? httpManager(statPrefix, way.protocol, fromRds(build.resources.add('routes', id, anyHost(id, way.routes))))
    : tcpProxy(statPrefix, way.cluster);
  build.resources.add('listener', `${id}:${path || joinHostPort(address, port)}`, {
    address: path ? { pipe: { path, mode: Number.parseInt(mode, 8) & 0o777 } } : socketAt(address, port),
    trafficDirection: Direction.OUTBOUND,
    connectionBalanceConfig: way.options.balance_outbound_connections ? EXACT : undefined,
    filterChains: [{ filters: [last] }],
  });
}

/** One path of the service, for callers outside the mesh such as health checks. */
function addExposedPath(build: Build, { path, protocol: given, listenerPort, localPathPort }: ExposedPath): void {
  const [protocol, port] = [given.toLowerCase() || 'http', localPathPort || build.proxy.localServicePort];
  const [name, address] = [`exposed_path_${listenerPort}`, bindAddress(build)];
  const cluster = addLocalCluster(build, `exposed_cluster_${port}_${protocol}`, protocol, port);
  const routeConfig = anyHost(name, [{ match: { path }, route: { cluster } }]);
  build.resources.add('listener', `${name}:${joinHostPort(address, listenerPort)}`, {
    address: socketAt(address, listenerPort),
    trafficDirection: Direction.INBOUND,
    filterChains: [{ filters: [httpManager(name, protocol, { routeConfig })] }],
  });
}

// How a proxy reaches another service: the clusters of its discovery chain, and the routes among them.
import type { Proxy_Upstream as Upstream } from '../../gen/praetor/catalog/v1/service_pb.js';
import type {
  DiscoveryChain,
  DiscoveryChain_Node as Node,
  DiscoveryChain_Target as Target,
} from '../../gen/praetor/mesh/v1/derived_pb.js';
import { spiffeId } from '../lib/tls/spiffe.js';
import { isHttpLike, readChain, upstreamSubject } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { addCluster, addFailoverCluster, timeoutOf } from './clusters.js';
import { type Endpoint, endpointsOf, gatewaysOf } from './endpoints.js';
import { type UpstreamOptions, upstreamOptions } from './options.js';
import { nodeIn, type Route, routesOf } from './routes.js';
import { outboundTls } from './tls.js';

export interface UpstreamRoute {
  readonly protocol: string;
  readonly options: UpstreamOptions;
  readonly routes: Route[];
  /** Where a connection goes that is not routed by its requests. */
  readonly cluster: string;
}

/** `identity` is the secret that the proxy calls with. Nothing if the token may not read the upstream. */
export function addUpstream(build: Build, upstream: Upstream, identity: string): UpstreamRoute | undefined {
  const options = upstreamOptions(build, upstream.config);
  if (upstream.destinationPeer || !['', 'default'].includes(upstream.destinationPartition))
    return void build.warn(
      `the upstream ${upstream.destinationName} is left out: Praetor has neither peering nor partitions`,
    );
  if (upstream.destinationType === 'prepared_query') return addPrepared(build, upstream, options, identity);
  const request = {
    service: upstreamSubject(upstream, build.namespace),
    datacenter: upstream.datacenter,
    protocol: options.protocol,
    connectTimeoutMs: options.connect_timeout_ms,
    meshGatewayMode: upstream.meshGatewayMode,
  };
  const chain = build.sources.need(readChain, request, false as const);
  if (!chain) return undefined;
  const routes = routesOf(chain, (node) => addResolver(build, chain, node, options, identity), build.isLibrary);
  return {
    protocol: chain.protocol,
    options,
    routes,
    cluster: isHttpLike(chain.protocol) ? '' : (routes[0]?.route?.cluster ?? ''),
  };
}

function addResolver(
  build: Build,
  chain: DiscoveryChain,
  { resolver, loadBalancer }: Node,
  options: UpstreamOptions,
  identity: string,
): string {
  const nameOf = (target: Target, role = ''): string =>
    [role, chain.customizationHash, target.name].filter(Boolean).join('~');
  const [first, ...others] = [resolver?.target ?? '', ...(resolver?.failover?.targets ?? [])].flatMap(
    (id) => chain.targets[id] ?? [],
  );
  if (!first) throw new Error(`the chain of ${nodeIn(chain, chain.startNode).name} lacks a target`);
  const add = (target: Target, name: string): string => {
    const tls = outboundTls(build, identity, target.sni, [spiffeId({ ...target, trustDomain: build.trustDomain })]);
    const plan = {
      protocol: chain.protocol,
      connectTimeout: target.connectTimeout,
      balancer: loadBalancer,
      options,
      tls,
    };
    return addCluster(build, name, plan, endpointsFor(build, target));
  };
  if (others.length === 0) return add(first, nameOf(first));
  const members = [first, ...others].map((target) => add(target, nameOf(target, 'failover-target')));
  return addFailoverCluster(build, nameOf(first), first.connectTimeout, members);
}

function endpointsFor(
  build: Build,
  { service, namespace, datacenter, subset, meshGateway }: Target,
): Endpoint[] | undefined {
  const instances = build.sources.instances({ service, connect: true }, namespace, datacenter);
  const own = instances && endpointsOf(instances, datacenter, subset);
  const local = build.host.datacenter;
  const by = datacenter === local ? undefined : { local, remote: datacenter }[meshGateway?.mode ?? ''];
  if (!by) return own;
  const gateways = gatewaysOf(build, by);
  // A gateway is of no use while nothing behind it is healthy.
  return (
    own && gateways?.map((gateway) => (own.some(({ weight }) => weight > 0) ? gateway : { ...gateway, weight: 0 }))
  );
}

function addPrepared(
  build: Build,
  { destinationName: name, datacenter: given }: Upstream,
  options: UpstreamOptions,
  identity: string,
): UpstreamRoute {
  const { host, trustDomain, sources } = build;
  const datacenter = given || host.datacenter;
  const {
    service = name,
    instances = [],
    namespace = 'default',
    where = datacenter,
  } = sources.prepared(name, datacenter) ?? {};
  const sni = `${name}.default.${datacenter}.query.${trustDomain}`;
  const tls = outboundTls(build, identity, sni, [spiffeId({ trustDomain, namespace, datacenter: where, service })]);
  const protocol = options.protocol || 'tcp';
  const cluster = addCluster(
    build,
    sni,
    { protocol, connectTimeout: timeoutOf(options.connect_timeout_ms), options, tls },
    endpointsOf(instances, where),
  );
  return { protocol, options, cluster, routes: [{ match: { prefix: '/' }, route: { cluster } }] };
}

import { isIP } from 'node:net';
import { type Duration, durationFromMs } from '@bufbuild/protobuf/wkt';
import type { LoadBalancer } from '../../gen/praetor/mesh/v1/entries_pb.js';
import {
  Cluster_Discovery as Discovery,
  Cluster_Family as Family,
  Cluster_Policy as Policy,
} from '../../gen/praetor/xds/v1/cluster_pb.js';
import type { Build } from './build.js';
import { addEndpoints, assignmentOf, type Endpoint } from './endpoints.js';
import { FROM_ADS, type Of, type Plugin, pack } from './envoy.js';
import { proxyOptions, type UpstreamOptions } from './options.js';

const CONNECT_TIMEOUT_MS = 5000;
const POLICIES: Readonly<Record<string, Policy>> = {
  least_request: Policy.LEAST_REQUEST,
  ring_hash: Policy.RING_HASH,
  random: Policy.RANDOM,
  maglev: Policy.MAGLEV,
};
/** gRPC refuses a cluster with any other than these and round robin. */
const LIBRARY_POLICIES: typeof POLICIES = { ring_hash: Policy.RING_HASH, maglev: Policy.RING_HASH };

export interface ClusterPlan {
  readonly protocol?: string | undefined;
  readonly connectTimeout?: Duration | undefined;
  readonly tls?: Plugin | undefined;
  readonly balancer?: LoadBalancer | undefined;
  readonly options?: UpstreamOptions | undefined;
}

export function timeoutOf(ms: number): Duration {
  return durationFromMs(ms || CONNECT_TIMEOUT_MS);
}

/** Adds a cluster whose endpoints are sent separately, by EDS. Returns its name, as the other functions here do. */
export function addCluster(
  build: Build,
  name: string,
  plan: ClusterPlan,
  endpoints: readonly Endpoint[] | undefined,
): string {
  addEndpoints(build, name, endpoints);
  return build.resources.add('cluster', name, {
    ...clusterOf(build, plan),
    type: Discovery.EDS,
    edsClusterConfig: { edsConfig: FROM_ADS },
  });
}

/** The same for a gateway, whose instances may have host names. */
export function addGatewayCluster(
  build: Build,
  name: string,
  plan: ClusterPlan,
  endpoints: readonly Endpoint[] | undefined,
): string {
  const named = endpoints?.filter(({ host }) => !isIP(host)) ?? [];
  if (!endpoints || named.length === 0) return addCluster(build, name, plan, endpoints);
  const healthy = endpoints.filter(({ weight }) => weight > 0);
  // A logical cluster has exactly one name.
  const isLogical = healthy.length === 1 && proxyOptions(build).envoy_dns_discovery_type.toUpperCase() !== 'STRICT_DNS';
  return build.resources.add('cluster', name, {
    ...clusterOf(build, plan),
    type: isLogical ? Discovery.LOGICAL_DNS : Discovery.STRICT_DNS,
    dnsLookupFamily: Family.V4_PREFERRED,
    loadAssignment: { ...assignmentOf(healthy), clusterName: name },
  });
}

/** For the service beside a sidecar. */
export function addLocalCluster(build: Build, name: string, protocol: string, port: number): string {
  const { localServiceAddress, localServiceSocketPath: path } = build.proxy;
  const host = localServiceAddress || '127.0.0.1';
  const address = path && port === 0 ? { pipe: { path } } : { socketAddress: { address: host, portValue: port } };
  return build.resources.add('cluster', name, {
    ...clusterOf(build, { protocol, connectTimeout: timeoutOf(proxyOptions(build).local_connect_timeout_ms) }),
    type: isIP(host) ? Discovery.STATIC : Discovery.STRICT_DNS,
    dnsLookupFamily: Family.V4_PREFERRED,
    loadAssignment: { clusterName: name, endpoints: [{ lbEndpoints: [{ endpoint: { address } }] }] },
  });
}

/** Each of its members is used while those before it have no healthy instance. */
export function addFailoverCluster(
  { resources, isLibrary }: Build,
  name: string,
  connectTimeout: Duration | undefined,
  clusters: string[],
): string {
  const clusterType = { name: 'envoy.clusters.aggregate', typedConfig: pack('aggregate', { clusters }) };
  const lbPolicy = isLibrary ? Policy.ROUND_ROBIN : Policy.CLUSTER_PROVIDED;
  return resources.add('cluster', name, { connectTimeout, lbPolicy, clusterType });
}

function clusterOf(
  { isLibrary }: Build,
  { protocol, connectTimeout, tls, balancer, options }: ClusterPlan,
): Of<'cluster'> {
  const { limits, passive_health_check: check } = options ?? {};
  const { ringHashConfig: ring, leastRequestConfig: least } = balancer ?? {};
  const duration = (ms: number): Duration | undefined => (ms >= 1 ? durationFromMs(ms) : undefined);
  const size = (given: number): bigint | undefined => (given ? BigInt(given) : undefined);
  const http2 = pack('httpOptions', { explicitHttpConfig: { http2ProtocolOptions: {} } });
  return {
    connectTimeout: connectTimeout ?? timeoutOf(0),
    transportSocket: tls,
    // Or Envoy would use the unhealthy instances too, once most of them are.
    commonLbConfig: { healthyPanicThreshold: {} },
    lbPolicy: (isLibrary ? LIBRARY_POLICIES : POLICIES)[balancer?.policy ?? ''],
    ringHashLbConfig: ring && {
      minimumRingSize: size(ring.minimumRingSize),
      maximumRingSize: size(ring.maximumRingSize),
    },
    leastRequestLbConfig: least && { choiceCount: least.choiceCount || undefined },
    typedExtensionProtocolOptions:
      protocol === 'http2' || protocol === 'grpc'
        ? { 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': http2 }
        : {},
    circuitBreakers: limits && {
      thresholds: [
        {
          maxConnections: limits.max_connections,
          maxPendingRequests: limits.max_pending_requests,
          maxRequests: limits.max_concurrent_requests,
        },
      ],
    },
    outlierDetection: check && {
      consecutive5xx: check.max_failures || undefined,
      interval: duration(check.interval),
      baseEjectionTime: duration(check.base_ejection_time),
      maxEjectionPercent: check.max_ejection_percent,
      enforcingConsecutive5xx: check.enforcing_consecutive_5xx,
    },
  };
}

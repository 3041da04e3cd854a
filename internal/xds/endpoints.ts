import { isIP } from 'node:net';
import type { Subset } from '../../gen/praetor/mesh/v1/entries_pb.js';
import { LbEndpoint_Health as Health } from '../../gen/praetor/xds/v1/cluster_pb.js';
import { filters, type Instance, instanceJson, worstStatus } from '../modules/catalog/index.js';
import type { Build } from './build.js';
import { type Of, socketAt } from './envoy.js';

/** So high that no traffic fails over while one instance is healthy. */
const OVERPROVISIONING = 100_000;

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  /** 0 if it is to get no traffic. */
  readonly weight: number;
}

/** A terminating gateway serves all subsets, and routes among them itself. */
export function endpointsOf(
  instances: readonly Instance[],
  datacenter: string,
  subset?: Subset,
  network: 'lan' | 'wan' = 'lan',
): Endpoint[] {
  const test = filters.instance(subset?.filter);
  const isIn = (instance: Instance): boolean =>
    !test || instance.service.data.kind === 'terminating-gateway' || test(instanceJson(instance, datacenter));
  return instances.filter(isIn).map(({ node: { data: node }, service: { data: service }, checks }) => {
    const status = worstStatus(checks.map(({ data }) => data));
    const { passing = 1, warning = 1 } = service.weights ?? {};
    const wan = network === 'wan' ? service.taggedAddresses.wan : undefined;
    const host = wan?.address || service.address || (network === 'wan' && node.taggedAddresses.wan) || node.address;
    return {
      host,
      port: wan?.port || service.port,
      weight: { passing, warning: subset?.onlyPassing ? 0 : warning }[status] ?? 0,
    };
  });
}

/** Nothing while they are not known yet. */
export function gatewaysOf({ sources, host }: Build, datacenter: string): Endpoint[] | undefined {
  const instances = sources.instances({ kind: 'mesh-gateway' }, 'default', datacenter);
  return instances && endpointsOf(instances, datacenter, undefined, datacenter === host.datacenter ? 'lan' : 'wan');
}

export function addEndpoints(
  { resources, warn }: Build,
  cluster: string,
  endpoints: readonly Endpoint[] | undefined,
): void {
  if (!endpoints) return;
  // A single host name among the addresses would make the proxy reject them all.
  for (const { host } of endpoints)
    if (!isIP(host)) warn(`the instance at ${host} is left out: within the mesh, an address must be an IP address`);
  resources.add('endpoints', cluster, assignmentOf(endpoints.filter(({ host }) => isIP(host))));
}

export function assignmentOf(endpoints: readonly Endpoint[]): Of<'endpoints'> {
  // gRPC refuses an address that is there twice. Of two, the healthier stays.
  const distinct = new Map(
    endpoints.toSorted((a, b) => a.weight - b.weight).map((each) => [`${each.host} ${each.port}`, each]),
  );
  const lbEndpoints = [...distinct.values()].map(({ host, port, weight }) => ({
    endpoint: { address: socketAt(host, port) },
    healthStatus: weight > 0 ? Health.HEALTHY : Health.UNHEALTHY,
    loadBalancingWeight: Math.max(1, weight),
  }));
  return {
    endpoints: [{ locality: {}, loadBalancingWeight: 1, lbEndpoints }],
    policy: { overprovisioningFactor: OVERPROVISIONING },
  };
}

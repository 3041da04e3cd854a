// The gateways that tell connections apart by the name in their TLS handshake: terminating and mesh gateways.
import { isIP } from 'node:net';
import type { Destination } from '../../gen/praetor/mesh/v1/calls_pb.js';
import type { GatewayLinks_Link as Link } from '../../gen/praetor/mesh/v1/derived_pb.js';
import type { Subset } from '../../gen/praetor/mesh/v1/entries_pb.js';
import { Listener_Direction as Direction, type FilterChainSchema } from '../../gen/praetor/xds/v1/listener_pb.js';
import { joinHostPort } from '../lib/net/address.js';
import {
  demandIdentity,
  linked,
  readAdmissions,
  readDestinations,
  readGateway,
  serverNameOf,
} from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { addCluster, addGatewayCluster, timeoutOf } from './clusters.js';
import { endpointsOf, gatewaysOf } from './endpoints.js';
import { bindable, filter, type Init, type Of, socketAt } from './envoy.js';
import { admitting, tcpProxy } from './filters.js';
import { proxyOptions } from './options.js';
import { hashPoliciesOf } from './routes.js';
import { addIdentity, inboundTls, originatedTls } from './tls.js';

type FilterChain = Init<typeof FilterChainSchema>;

/** Represents services outside the mesh to callers inside it. */
export function buildTerminating(build: Build): void {
  const { links, destinations } = build.sources.need(readGateway, {
    namespace: build.namespace,
    name: build.service.name,
  });
  const behind = links.filter(({ terminating }) => terminating);
  const chains = build.each(destinations.entries(), ([position, destination]) =>
    chainsFor(build, behind[position] as Link, destination),
  );
  // Envoy wants at least one chain. This one finds no cluster, and closes the connection.
  addSniListeners(build, [...chains.flat(), { filters: [tcpProxy('terminating_gateway', 'unknown')] }]);
}

/** Passes connections on between datacenters, without looking into them. */
export function buildMeshGateway(build: Build): void {
  const { sources, host, trustDomain } = build;
  const plan = { connectTimeout: timeoutOf(proxyOptions(build).connect_timeout_ms) };
  for (const destination of sources.need(readDestinations, {}).destinations) {
    const { name: service = '', namespace = '' } = destination.service ?? {};
    const instances = sources.instances({ service, connect: true }, namespace, host.datacenter);
    for (const { name, subset } of subsetsOf(build, destination))
      addCluster(build, name, plan, instances && endpointsOf(instances, host.datacenter, subset));
  }
  const remoteGateways = sources
    .datacenters()
    .filter((datacenter) => datacenter !== host.datacenter)
    .map((datacenter) => {
      const cluster = addGatewayCluster(
        build,
        `${datacenter}.internal.${trustDomain}`,
        plan,
        gatewaysOf(build, datacenter),
      );
      return {
        filterChainMatch: { serverNames: [`*.${cluster}`] },
        filters: [tcpProxy(`mesh_gateway_remote.${datacenter}`, cluster)],
      };
    });
  addSniListeners(build, [
    ...remoteGateways,
    { filters: [filter('network.sni_cluster', {}), tcpProxy('mesh_gateway_local', '')] },
  ]);
}

/** One at each of a gateway's addresses. An ingress gateway has ports of its own. */
export function addGatewayListeners(build: Build, role: string, listener: Of<'listener'>, ownPort?: number): void {
  const { service, resources } = build;
  const options = proxyOptions(build);
  const binds = [
    ...(options.envoy_gateway_no_default_bind ? [] : [{ address: bindable(service.address), port: service.port }]),
    ...(options.envoy_gateway_bind_tagged_addresses ? Object.values(service.taggedAddresses) : []),
    ...Object.values(options.envoy_gateway_bind_addresses),
  ];
  for (const { address, port } of binds.filter((bind) => isIP(bind.address)))
    resources.add('listener', `${role}:${joinHostPort(address, ownPort ?? port)}`, {
      ...listener,
      address: socketAt(address, ownPort ?? port),
    });
}

function addSniListeners(build: Build, filterChains: FilterChain[]): void {
  addGatewayListeners(build, 'default', {
    trafficDirection: Direction.INBOUND,
    listenerFilters: [filter('listener.tls_inspector', {})],
    filterChains,
  });
}

function chainsFor(build: Build, link: Link, destination: Destination): FilterChain[] {
  const { sources, host } = build;
  const { protocol, resolver } = destination;
  const subject = linked(link);
  const isAllowed = sources.need(demandIdentity, subject, false as const) && sources.leaf(subject, [], false as const);
  const identity = isAllowed && addIdentity(build, subject);
  if (!identity) return [];
  const admissions = sources.need(readAdmissions, subject, false as const);
  if (!admissions) return [];
  const instances = sources.instances({ service: subject.name }, subject.namespace, host.datacenter);
  const plan = {
    protocol,
    connectTimeout: resolver?.connectTimeout ?? timeoutOf(proxyOptions(build).connect_timeout_ms),
    balancer: resolver?.loadBalancer,
    tls: link.terminating && originatedTls(link.terminating),
  };
  return subsetsOf(build, destination).map(({ name, subset }) => {
    const cluster = addGatewayCluster(build, name, plan, instances && endpointsOf(instances, host.datacenter, subset));
    const action = {
      cluster,
      autoHostRewrite: true,
      timeout: resolver?.requestTimeout,
      hashPolicy: hashPoliciesOf(plan.balancer),
    };
    return {
      filterChainMatch: { serverNames: [name] },
      transportSocket: inboundTls(build, identity, protocol),
      filters: admitting(build, `upstream.${subject.name}`, protocol, admissions, action),
    };
  });
}

/** The whole service and each of its subsets, by the names that callers ask for. */
function subsetsOf(
  { host: { datacenter }, trustDomain }: Build,
  { service: subject, resolver }: Destination,
): { name: string; subset: Subset | undefined }[] {
  const { name: service = '', namespace = '' } = subject ?? {};
  return [['', undefined] as const, ...Object.entries(resolver?.subsets ?? {})].map(([serviceSubset, subset]) => ({
    name: serverNameOf({ service, namespace, datacenter, serviceSubset }, trustDomain),
    subset,
  }));
}

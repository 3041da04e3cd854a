import { create } from '@bufbuild/protobuf';
import { Proxy_UpstreamSchema } from '../../gen/praetor/catalog/v1/service_pb.js';
import type { GatewayLinks_Link as Link } from '../../gen/praetor/mesh/v1/derived_pb.js';
import {
  type IngressGateway,
  IngressGateway_DefaultsSchema,
  UpstreamConfig_LimitsSchema,
} from '../../gen/praetor/mesh/v1/entries_pb.js';
import { Listener_Direction as Direction } from '../../gen/praetor/xds/v1/listener_pb.js';
import { certifiedNames, configOf, isHttpLike, readGateway } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { fromRds, httpManager, tcpProxy } from './filters.js';
import { addGatewayListeners } from './gateways.js';
import { headersOf } from './routes.js';
import { addIdentity, ingressTls } from './tls.js';
import { addUpstream, type UpstreamRoute } from './upstreams.js';

/** Lets callers from outside into the mesh: by port for TCP, and by host name for HTTP. */
export function buildIngress(build: Build): void {
  const { service, namespace, sources, resources, each } = build;
  const self = { namespace, name: service.name };
  const { ingress: entry, links: all } = sources.need(readGateway, self);
  const links = all.filter(({ ingress }) => ingress);
  const services = links.map((link) => ({ namespace: link.namespace, hosts: link.ingress?.hosts ?? [] }));
  const identity = addIdentity(build, self, entry && certifiedNames(entry, services, build.host));
  if (!entry) return;
  each(entry.listeners, ({ port, protocol, tls }) => {
    const reached = each(
      links.filter((link) => link.port === port),
      (link) => ({ link, way: addLink(build, entry, link, identity) }),
    ).filter((one): one is { link: Link; way: UpstreamRoute } => one.way !== undefined);
    if (!reached[0]) return;
    const stated = new Set(reached.flatMap(({ link }) => hostsOf(link)));
    const virtualHosts = reached.map(({ link, way }) => ({
      name: `${link.namespace}/${link.service}`,
      domains: domainsOf(link, stated),
      routes: way.routes,
      ...headersOf(link.ingress),
    }));
    const statPrefix = `ingress_upstream_${port}`;
    const last = isHttpLike(protocol)
      ? httpManager(statPrefix, protocol, fromRds(resources.add('routes', String(port), { virtualHosts })))
      : tcpProxy(statPrefix, reached[0].way.cluster);
    const parameters = tls?.enabled ? tls : entry.tls;
    const transportSocket = parameters?.enabled ? ingressTls(identity, protocol, parameters) : undefined;
    addGatewayListeners(
      build,
      protocol,
      { trafficDirection: Direction.OUTBOUND, filterChains: [{ transportSocket, filters: [last] }] },
      port,
    );
  });
}

function addLink(
  build: Build,
  { defaults = create(IngressGateway_DefaultsSchema) }: IngressGateway,
  link: Link,
  identity: string,
): UpstreamRoute | undefined {
  const own = link.ingress;
  const limits = create(UpstreamConfig_LimitsSchema, {
    maxConnections: own?.maxConnections || defaults.maxConnections || undefined,
    maxPendingRequests: own?.maxPendingRequests || defaults.maxPendingRequests || undefined,
    maxConcurrentRequests: own?.maxConcurrentRequests || defaults.maxConcurrentRequests || undefined,
  });
  const config = configOf({
    protocol: link.protocol,
    limits,
    passiveHealthCheck: own?.passiveHealthCheck ?? defaults.passiveHealthCheck,
  });
  const { meshGatewayMode } = build.proxy;
  return addUpstream(
    build,
    create(Proxy_UpstreamSchema, {
      destinationName: link.service,
      destinationNamespace: link.namespace,
      config,
      meshGatewayMode,
    }),
    identity,
  );
}

function hostsOf({ ingress }: Link): string[] {
  return ingress?.hosts.map((host) => host.toLowerCase()) ?? [];
}

/** A Host header may or may not have the port. Envoy refuses a domain that is there twice, so one that is stated wins. */
function domainsOf(link: Link, stated: ReadonlySet<string>): string[] {
  const { service, namespace, port } = link;
  const hosts = hostsOf(link);
  if (hosts.length === 0)
    return [`${service}.ingress.${namespace === 'default' ? '' : `${namespace}.`}*`.replace(/[\0\r\n]/g, '')];
  const implied = hosts.filter((host) => host !== '*' && !host.includes(':')).map((host) => `${host}:${port}`);
  return [...hosts, ...implied.filter((domain) => !stated.has(domain))];
}

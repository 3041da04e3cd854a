import { localKey } from '../../config/local-keys.js';
import type { DuplexMethod } from '../../grpc/duplex.js';
import { shape } from '../../lib/json/shape.js';
import type { XdsHost } from '../../xds/sources.js';
import type { Host } from '../host.js';
import type { LoopbackClient } from '../loopback-client.js';

const ADS = '/envoy.service.discovery.v3.AggregatedDiscoveryService';

/** xDS, for the gRPC port. It is loaded on first use: most agents never see a proxy. */
export function meshStreams(host: Host, loopback: LoopbackClient): DuplexMethod[] {
  const { state, config, role, deps, leaves } = host;
  const xds: XdsHost = {
    servers: role.servers,
    log: deps.log,
    node: config.node,
    datacenter: config.datacenter,
    domains: config.dns.domains,
    mergesDefaults: config.mesh.mergesDefaults,
    service: (namespace, id) => state.services.get(localKey(namespace, id))?.current,
    onService: (namespace, id, listener) =>
      state.changes.subscribe(({ kind, key }) => kind === 'service' && key === localKey(namespace, id) && listener()),
    leaf: (...args) => leaves.next(...args),
    datacenters: async (token) =>
      shape.list(shape.string)(await loopback(token).call('GET', '/v1/catalog/datacenters'), 'datacenters'),
  };
  const method = (name: string, variant: 'whole' | 'delta'): DuplexMethod => ({
    path: `${ADS}/${name}`,
    serve: async (duplex) => await (await import('../../xds/serve.js')).serveXds(xds, duplex, variant),
  });
  return [method('StreamAggregatedResources', 'whole'), method('DeltaAggregatedResources', 'delta')];
}

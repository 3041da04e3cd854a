// A service as /v1 takes it, in the catalog and on an agent.
import { create, equals, type JsonObject as Struct } from '@bufbuild/protobuf';
import {
  Proxy_UpstreamSchema,
  type Proxy as ProxyData,
  ProxySchema,
  type Service,
  ServiceSchema,
} from '../../../gen/praetor/catalog/v1/service_pb.js';
import { type Shape, shape } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { orNull } from '../../lib/json/exact.js';
import { converted, type Decoded, uint16 } from '../../lib/json/shape.js';

const { string, boolean, list, map, optional, object } = shape;

/** There is one partition, and a client that knows of several names it. */
export const partition: Shape<void> = (value, path) => {
  if (!['', 'default'].includes(string(value, path)))
    throw invalid(`${path}: there is only "default", since Praetor has no admin partitions`);
};

/** A read-only field. Clients send it back as they read it, and it is ignored. */
export const echoed: Shape<void> = () => {};

export const noPeer: Shape<void> = (value, path) => {
  if (string(value, path) !== '') throw invalid(`${path}: Praetor has no cluster peering`);
};

export const locality = optional(
  converted(object({ Region: string, Zone: string }), ({ Region, Zone }) => ({ region: Region, zone: Zone })),
);

/** Any object. Protobuf holds its numbers as doubles. */
export const opaque: Shape<Struct | undefined> = (value, path) => {
  const fields = orNull(map((json) => json)(value, path));
  return fields
    ? JSON.parse(JSON.stringify(fields, (_, each) => (typeof each === 'bigint' ? Number(each) : each)))
    : undefined;
};

const meshGatewayMode = converted(object({ Mode: string }), ({ Mode }) => Mode);

const upstream = converted(
  object({
    DestinationType: string,
    DestinationName: string,
    DestinationNamespace: string,
    DestinationPartition: string,
    DestinationPeer: string,
    Datacenter: string,
    LocalBindAddress: string,
    LocalBindPort: uint16,
    LocalBindSocketPath: string,
    LocalBindSocketMode: string,
    MeshGateway: meshGatewayMode,
    Config: opaque,
    CentrallyConfigured: echoed,
  }),
  (given) =>
    create(Proxy_UpstreamSchema, {
      destinationType: given.DestinationType,
      destinationName: given.DestinationName,
      destinationNamespace: given.DestinationNamespace,
      destinationPartition: given.DestinationPartition,
      destinationPeer: given.DestinationPeer,
      datacenter: given.Datacenter,
      localBindAddress: given.LocalBindAddress,
      localBindPort: given.LocalBindPort,
      localBindSocketPath: given.LocalBindSocketPath,
      localBindSocketMode: given.LocalBindSocketMode,
      meshGatewayMode: given.MeshGateway,
      config: given.Config,
    }),
);

const exposedPath = converted(
  object({ Path: string, Protocol: string, ListenerPort: uint16, LocalPathPort: uint16, ParsedFromCheck: echoed }),
  ({ Path, Protocol, ListenerPort, LocalPathPort }) => ({
    path: Path,
    protocol: Protocol,
    listenerPort: ListenerPort,
    localPathPort: LocalPathPort,
  }),
);

const proxy = converted(
  object({
    DestinationServiceName: string,
    DestinationServiceID: string,
    LocalServiceAddress: string,
    LocalServicePort: uint16,
    LocalServiceSocketPath: string,
    Mode: string,
    MutualTLSMode: string,
    TransparentProxy: object({ OutboundListenerPort: uint16, DialedDirectly: boolean }),
    MeshGateway: meshGatewayMode,
    Upstreams: list(upstream),
    Expose: object({ Checks: boolean, Paths: list(exposedPath) }),
    Config: opaque,
    AccessLogs: opaque,
    EnvoyExtensions: list(opaque),
  }),
  (given) =>
    create(ProxySchema, {
      destinationServiceName: given.DestinationServiceName,
      destinationServiceId: given.DestinationServiceID,
      localServiceAddress: given.LocalServiceAddress,
      localServicePort: given.LocalServicePort,
      localServiceSocketPath: given.LocalServiceSocketPath,
      mode: given.Mode,
      mutualTlsMode: given.MutualTLSMode,
      outboundListenerPort: given.TransparentProxy.OutboundListenerPort,
      dialedDirectly: given.TransparentProxy.DialedDirectly,
      meshGatewayMode: given.MeshGateway,
      upstreams: given.Upstreams,
      exposeChecks: given.Expose.Checks,
      exposedPaths: given.Expose.Paths,
      config: given.Config,
      accessLogs: given.AccessLogs,
      envoyExtensions: given.EnvoyExtensions.map((extension) => extension ?? {}),
    }),
);

const address = converted(object({ Address: string, Port: uint16 }), ({ Address, Port }) => ({
  address: Address,
  port: Port,
}));

/** All of a service's fields but its name, which has one spelling in the catalog and another on an agent. */
export const serviceFields = {
  Kind: string,
  ID: string,
  Tags: list(string),
  Address: string,
  Port: uint16,
  SocketPath: string,
  TaggedAddresses: map(address),
  Meta: map(string),
  Weights: optional(object({ Passing: uint16, Warning: uint16 })),
  EnableTagOverride: boolean,
  Locality: locality,
  Proxy: optional(proxy),
  // The older way to write Proxy.DestinationServiceName.
  ProxyDestination: string,
  Connect: optional(object({ Native: boolean, Proxy: opaque, SidecarService: (value) => value ?? undefined })),
  Namespace: string,
  Partition: partition,
};

export function serviceFrom(name: string, given: Decoded<typeof serviceFields>): Service {
  const { Weights, Locality, Connect } = given;
  if (Connect?.Proxy)
    throw invalid('Connect.Proxy is not supported, since Praetor has no managed proxies: use SidecarService');
  if (Connect?.SidecarService !== undefined)
    throw invalid('Connect.SidecarService is for a service that is registered with an agent');
  return create(ServiceSchema, {
    id: given.ID || name,
    name,
    kind: given.Kind === 'typical' ? '' : given.Kind,
    tags: given.Tags,
    address: given.Address,
    port: given.Port,
    socketPath: given.SocketPath,
    taggedAddresses: given.TaggedAddresses,
    meta: given.Meta,
    weights: Weights && { passing: Weights.Passing, warning: Weights.Warning },
    enableTagOverride: given.EnableTagOverride,
    locality: Locality,
    proxy: proxyOf(given.Proxy, given.ProxyDestination),
    connectNative: Connect?.Native,
  });
}

// A service that was read from /v1 comes back with an empty Proxy, and is still the same service.
function proxyOf(given: ProxyData | undefined, destination: string): ProxyData | undefined {
  if (destination && !given?.destinationServiceName)
    return { ...(given ?? create(ProxySchema)), destinationServiceName: destination };
  return given && !equals(ProxySchema, given, create(ProxySchema)) ? given : undefined;
}

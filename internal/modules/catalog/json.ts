// The catalog as /v1 shows it. Which fields are left out or null when they are empty follows Consul's answers.
import type { Check, Probe } from '../../../gen/praetor/catalog/v1/check_pb.js';
import type { Coordinate, Node } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Proxy_Upstream, Proxy as ProxyData, Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { type JsonObject, orNull, withoutEmpty } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { keptText } from '../../lib/json/texts.js';
import { formatDuration } from '../../lib/time/duration.js';
import type { Instance, Placed, Stored } from './instances.js';

const NO_PROXY = { Mode: '', MeshGateway: {}, Expose: {} };

export function nodeJson({ data, createIndex, modifyIndex }: Stored<Node>, datacenter: string): JsonObject {
  return {
    ID: data.id,
    Node: data.name,
    Address: data.address,
    Datacenter: datacenter,
    TaggedAddresses: orNull(data.taggedAddresses),
    Meta: orNull(data.meta),
    Locality: localityJson(data),
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}

export function serviceJson({ id, data, createIndex, modifyIndex }: Stored<Service>): JsonObject {
  return {
    Kind: data.kind || undefined,
    ID: data.id,
    Service: data.name,
    Tags: data.tags,
    Address: data.address,
    TaggedAddresses: taggedAddressesJson(data),
    Meta: orNull(data.meta),
    Port: data.port || undefined,
    SocketPath: data.socketPath || undefined,
    Weights: weightsJson(data),
    EnableTagOverride: data.enableTagOverride,
    Locality: localityJson(data),
    Proxy: data.proxy ? proxyJson(data.proxy) : NO_PROXY,
    Connect: connectJson(data),
    Namespace: shownNamespace(id),
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}

/** A row of /v1/catalog/service, in which node and service are one object. */
export function placedJson({ node: { data: node }, service }: Placed, datacenter: string): JsonObject {
  const { data } = service;
  return {
    ID: node.id,
    Node: node.name,
    Address: node.address,
    Datacenter: datacenter,
    TaggedAddresses: orNull(node.taggedAddresses),
    NodeMeta: orNull(node.meta),
    ServiceKind: data.kind,
    ServiceID: data.id,
    ServiceName: data.name,
    ServiceTags: data.tags,
    ServiceAddress: data.address,
    ServiceTaggedAddresses: taggedAddressesJson(data),
    ServiceWeights: weightsJson(data),
    ServiceMeta: data.meta,
    ServicePort: data.port,
    ServiceSocketPath: data.socketPath,
    ServiceEnableTagOverride: data.enableTagOverride,
    ServiceLocality: localityJson(data),
    ServiceProxy: data.proxy ? proxyJson(data.proxy) : NO_PROXY,
    ServiceConnect: connectJson(data),
    Namespace: shownNamespace(service.id),
    CreateIndex: service.createIndex,
    ModifyIndex: service.modifyIndex,
  };
}

export function checkJson({ id, data, createIndex, modifyIndex }: Stored<Check>): JsonObject {
  return {
    Node: data.node,
    CheckID: data.id,
    Name: data.name,
    Status: data.status,
    Notes: data.notes,
    Output: data.output,
    ServiceID: data.serviceId,
    ServiceName: data.serviceName,
    ServiceTags: data.serviceTags,
    Type: data.type,
    Interval: durationJson(data.intervalMs),
    Timeout: durationJson(data.timeoutMs),
    ExposedPort: 0,
    Definition: data.definition ? probeJson(data.definition) : {},
    Namespace: shownNamespace(id),
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}

export function instanceJson({ node, service, checks }: Instance, datacenter: string): JsonObject {
  return { Node: nodeJson(node, datacenter), Service: serviceJson(service), Checks: checks.map(checkJson) };
}

/** `instanceJson` for a filter. Each part is built only if the filter selects in it. */
export class InstanceRow {
  #node: JsonObject | undefined;
  #service: JsonObject | undefined;
  #checks: JsonObject[] | undefined;

  constructor(
    private readonly instance: Instance,
    private readonly datacenter: string,
  ) {}

  get Node(): JsonObject {
    this.#node ??= nodeJson(this.instance.node, this.datacenter);
    return this.#node;
  }

  get Service(): JsonObject {
    this.#service ??= serviceJson(this.instance.service);
    return this.#service;
  }

  get Checks(): JsonObject[] {
    this.#checks ??= this.instance.checks.map(checkJson);
    return this.#checks;
  }
}

/** Returns what gives the text of `instanceJson`, from the kept texts of the instance's resources. */
export function instanceEncoder(datacenter: string): (instance: Instance) => string {
  const nodeText = keptText((node: Stored<Node>) => nodeJson(node, datacenter));
  const serviceText = keptText(serviceJson);
  return ({ node, service, checks }) => {
    let text = `{"Node":${nodeText(node)},"Service":${serviceText(service)},"Checks":[`;
    for (const [position, check] of checks.entries()) text += position > 0 ? `,${checkText(check)}` : checkText(check);
    return `${text}]}`;
  };
}

export const checkText = keptText(checkJson);

export function coordinateJson({
  vector,
  error,
  adjustment,
  height,
}: Omit<Coordinate, '$typeName' | 'node'>): JsonObject {
  return { Vec: vector, Error: error, Adjustment: adjustment, Height: height };
}

function taggedAddressesJson({ taggedAddresses }: Service): JsonObject | undefined {
  const pairs = Object.entries(taggedAddresses);
  if (pairs.length === 0) return undefined;
  return Object.fromEntries(pairs.map(([tag, { address, port }]) => [tag, { Address: address, Port: port }]));
}

function weightsJson({ weights }: Service): JsonObject {
  return { Passing: weights?.passing ?? 1, Warning: weights?.warning ?? 1 };
}

function localityJson({ locality }: Node | Service): JsonObject | undefined {
  return locality && { Region: locality.region, Zone: locality.zone };
}

function connectJson({ connectNative }: Service): JsonObject {
  return connectNative ? { Native: true } : {};
}

function proxyJson(proxy: ProxyData): JsonObject {
  const paths = proxy.exposedPaths.map(({ listenerPort, path, localPathPort, protocol }) =>
    withoutEmpty({ ListenerPort: listenerPort, Path: path, LocalPathPort: localPathPort, Protocol: protocol }),
  );
  return {
    ...withoutEmpty({
      DestinationServiceName: proxy.destinationServiceName,
      DestinationServiceID: proxy.destinationServiceId,
      LocalServiceAddress: proxy.localServiceAddress,
      LocalServicePort: proxy.localServicePort,
      LocalServiceSocketPath: proxy.localServiceSocketPath,
      TransparentProxy: withoutEmpty({
        OutboundListenerPort: proxy.outboundListenerPort,
        DialedDirectly: proxy.dialedDirectly,
      }),
      MutualTLSMode: proxy.mutualTlsMode,
      Config: proxy.config,
      Upstreams: proxy.upstreams.map(upstreamJson),
      AccessLogs: proxy.accessLogs,
      EnvoyExtensions: proxy.envoyExtensions,
    }),
    Mode: proxy.mode,
    MeshGateway: withoutEmpty({ Mode: proxy.meshGatewayMode }),
    Expose: withoutEmpty({ Checks: proxy.exposeChecks, Paths: paths }),
  };
}

function upstreamJson(upstream: Proxy_Upstream): JsonObject {
  return {
    DestinationType: upstream.destinationType,
    DestinationName: upstream.destinationName,
    Datacenter: upstream.datacenter,
    ...withoutEmpty({
      DestinationNamespace: upstream.destinationNamespace,
      DestinationPartition: upstream.destinationPartition,
      DestinationPeer: upstream.destinationPeer,
      LocalBindAddress: upstream.localBindAddress,
      LocalBindPort: upstream.localBindPort,
      LocalBindSocketPath: upstream.localBindSocketPath,
      LocalBindSocketMode: upstream.localBindSocketMode,
      Config: upstream.config,
    }),
    MeshGateway: withoutEmpty({ Mode: upstream.meshGatewayMode }),
  };
}

function probeJson(probe: Probe): JsonObject {
  return withoutEmpty({
    Interval: durationJson(probe.intervalMs),
    Timeout: durationJson(probe.timeoutMs),
    DeregisterCriticalServiceAfter: durationJson(probe.deregisterCriticalServiceAfterMs),
    OutputMaxSize: probe.outputMaxSize,
    HTTP: probe.http,
    Method: probe.method,
    Header: Object.fromEntries(Object.entries(probe.header).map(([name, { values }]) => [name, values])),
    Body: probe.body,
    DisableRedirects: probe.disableRedirects,
    TCP: probe.tcp,
    TCPUseTLS: probe.tcpUseTls,
    UDP: probe.udp,
    GRPC: probe.grpc,
    GRPCUseTLS: probe.grpcUseTls,
    H2PING: probe.h2ping,
    H2PingUseTLS: probe.h2pingUseTls,
    TLSServerName: probe.tlsServerName,
    TLSSkipVerify: probe.tlsSkipVerify,
    ScriptArgs: probe.args,
    AliasNode: probe.aliasNode,
    AliasService: probe.aliasService,
    TTL: durationJson(probe.ttlMs),
    DockerContainerID: probe.dockerContainerId,
    Shell: probe.shell,
    OSService: probe.osService,
  });
}

function durationJson(ms: number): string | undefined {
  return ms > 0 ? formatDuration(ms) : undefined;
}

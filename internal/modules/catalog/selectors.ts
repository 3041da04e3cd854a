// What ?filter can select in each kind of row that json.ts makes.
import { filterParam, selector } from '../../lib/filter/selectors.js';

const { string, number, boolean, list, map, struct } = selector;

const strings = list(string);
const stringMap = map(string);
const taggedAddresses = map(struct({ Address: string, Port: number }));
const weights = struct({ Passing: number, Warning: number });
const locality = struct({ Region: string, Zone: string });
const connect = struct({ Native: boolean });
const meshGateway = struct({ Mode: string });

const upstream = struct({
  DestinationType: string,
  DestinationName: string,
  DestinationNamespace: string,
  DestinationPartition: string,
  DestinationPeer: string,
  Datacenter: string,
  LocalBindAddress: string,
  LocalBindPort: number,
  LocalBindSocketPath: string,
  LocalBindSocketMode: string,
  MeshGateway: meshGateway,
});

const proxy = struct({
  DestinationServiceName: string,
  DestinationServiceID: string,
  LocalServiceAddress: string,
  LocalServicePort: number,
  LocalServiceSocketPath: string,
  Mode: string,
  MutualTLSMode: string,
  TransparentProxy: struct({ OutboundListenerPort: number, DialedDirectly: boolean }),
  MeshGateway: meshGateway,
  Upstreams: list(upstream),
  Expose: struct({
    Checks: boolean,
    Paths: list(struct({ ListenerPort: number, Path: string, LocalPathPort: number, Protocol: string })),
  }),
});

const nodeFields = { ID: string, Node: string, Address: string, Datacenter: string, TaggedAddresses: stringMap };
const node = struct({ ...nodeFields, Meta: stringMap });

const service = struct({
  Kind: string,
  ID: string,
  Service: string,
  Tags: strings,
  Address: string,
  TaggedAddresses: taggedAddresses,
  Meta: stringMap,
  Port: number,
  SocketPath: string,
  Weights: weights,
  EnableTagOverride: boolean,
  Locality: locality,
  Proxy: proxy,
  Connect: connect,
});

const check = struct({
  Node: string,
  CheckID: string,
  Name: string,
  Status: string,
  Notes: string,
  Output: string,
  ServiceID: string,
  ServiceName: string,
  ServiceTags: strings,
  Type: string,
  Interval: string,
  Timeout: string,
  ExposedPort: number,
});

const placed = struct({
  ...nodeFields,
  NodeMeta: stringMap,
  ServiceKind: string,
  ServiceID: string,
  ServiceName: string,
  ServiceTags: strings,
  ServiceAddress: string,
  ServiceTaggedAddresses: taggedAddresses,
  ServiceWeights: weights,
  ServiceMeta: stringMap,
  ServicePort: number,
  ServiceSocketPath: string,
  ServiceEnableTagOverride: boolean,
  ServiceLocality: locality,
  ServiceProxy: proxy,
  ServiceConnect: connect,
});

/** The parameter ?filter, for each kind of row. */
export const filters = {
  node: filterParam(node),
  service: filterParam(service),
  check: filterParam(check),
  placed: filterParam(placed),
  instance: filterParam(struct({ Node: node, Service: service, Checks: list(check) })),
};

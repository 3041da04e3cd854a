// The bodies of the catalog's routes.
import { create } from '@bufbuild/protobuf';
import { RegistrationSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import { type Node, NodeSchema } from '../../../gen/praetor/catalog/v1/node_pb.js';
import { shape } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { converted, type Decoded } from '../../lib/json/shape.js';
import { checkShape, typesOf } from './check-shapes.js';
import { echoed, locality, noPeer, partition, serviceFields, serviceFrom } from './service-shapes.js';

const { string, boolean, list, map, optional, object, uint64, number } = shape;

// Consul accepts these fields, but uses the request's own token anyway.
const tokenInBody = { Token: echoed, WriteRequest: echoed };

const nodeFields = {
  ID: string,
  Node: string,
  Address: string,
  TaggedAddresses: map(string),
  Locality: locality,
  Partition: partition,
  PeerName: noPeer,
};

function nodeFrom(
  { ID, Node, Address, TaggedAddresses, Locality }: Decoded<typeof nodeFields>,
  meta: Record<string, string>,
): Node {
  return create(NodeSchema, {
    id: ID.toLowerCase(),
    name: Node,
    address: Address,
    taggedAddresses: TaggedAddresses,
    meta,
    locality: Locality,
  });
}

export const nodeShape = converted(
  object({ ...nodeFields, Meta: map(string), ModifyIndex: uint64, CreateIndex: echoed, Datacenter: echoed }),
  (given) => ({ node: nodeFrom(given, given.Meta), index: given.ModifyIndex }),
);

export const serviceShape = converted(
  object({
    ...serviceFields,
    Service: string,
    ModifyIndex: uint64,
    CreateIndex: echoed,
    ContentHash: echoed,
    Datacenter: echoed,
    PeerName: noPeer,
  }),
  (given) => ({ service: serviceFrom(given.Service, given), namespace: given.Namespace, index: given.ModifyIndex }),
);

export const registrationShape = converted(
  object({
    ...nodeFields,
    Datacenter: string,
    NodeMeta: map(string),
    SkipNodeUpdate: boolean,
    Service: optional(serviceShape),
    Check: optional(checkShape),
    Checks: list(checkShape),
    Namespace: string,
    ...tokenInBody,
  }),
  (given) => {
    const checks = given.Check ? [given.Check, ...given.Checks] : given.Checks;
    const named = [given.Namespace, given.Service?.namespace, ...checks.map(({ namespace }) => namespace)].filter(
      Boolean,
    );
    if (named.some((each) => each !== named[0])) throw invalid('a registration can name only one Namespace');
    for (const { check } of checks) check.type ||= (check.definition && typesOf(check.definition)[0]) ?? '';
    const registration = create(RegistrationSchema, {
      node: nodeFrom(given, given.NodeMeta),
      skipNodeUpdate: given.SkipNodeUpdate,
      service: given.Service?.service.id ? given.Service.service : undefined,
      checks: checks.map(({ check }) => check),
      namespace: named[0],
    });
    return { datacenter: given.Datacenter, registration };
  },
);

export const deregistrationShape = object({
  Datacenter: string,
  Node: string,
  ServiceID: string,
  CheckID: string,
  Namespace: string,
  Partition: partition,
  PeerName: noPeer,
  Address: echoed,
  ...tokenInBody,
});

export const coordinateUpdateShape = object({
  Datacenter: string,
  Node: string,
  Segment: string,
  Partition: partition,
  Coord: object({ Vec: list(number), Error: number, Adjustment: number, Height: number }),
});

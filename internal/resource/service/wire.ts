// Converts between the resource service's protobuf messages and the platform's own types.

import type { Message } from '@bufbuild/protobuf';
import { clone, create, type DescMessage, type MessageShape, toBinary } from '@bufbuild/protobuf';
import { type Any, AnySchema } from '@bufbuild/protobuf/wkt';
import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { StatusSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { compactMap, NONE, type Resource, type ResourceId, type ResourceKey } from '../../storage/resource.js';
import type { DeletePolicy, ResourceType } from '../contracts.js';
import { schemaOf } from '../schemas.js';
import { statusIn } from '../typed-status.js';

/** In the order of their numbers on the wire. */
export const DELETE_POLICIES: readonly DeletePolicy[] = ['background', 'foreground', 'orphan'];

export function typeToWire(id: string): wire.Type {
  const [group = '', groupVersion = '', kind = ''] = id.split('.');
  return { $typeName: 'hashicorp.consul.resource.Type', group, groupVersion, kind };
}

export function typeFromWire(type: wire.Type | undefined): string {
  return `${type?.group}.${type?.groupVersion}.${type?.kind}`;
}

export function idToWire({
  type,
  partition,
  namespace,
  name,
  uid = '',
}: ResourceKey & { uid?: string | undefined }): wire.ID {
  const tenancy: wire.Tenancy = { $typeName: 'hashicorp.consul.resource.Tenancy', partition, namespace };
  return { $typeName: 'hashicorp.consul.resource.ID', uid, name, type: typeToWire(type), tenancy };
}

export function idFromWire(id: wire.ID | undefined): ResourceId {
  const { partition = '', namespace = '' } = id?.tenancy ?? {};
  return { type: typeFromWire(id?.type), partition, namespace, name: id?.name ?? '', uid: id?.uid ?? '' };
}

export function pack<S extends DescMessage>(schema: S, data: MessageShape<S>): Any {
  return {
    $typeName: 'google.protobuf.Any',
    typeUrl: `type.googleapis.com/${schema.typeName}`,
    value: toBinary(schema, data),
  };
}

export function packStored(type: ResourceType, data: Message): Any {
  return { ...pack(type.schema, data), typeUrl: `type.googleapis.com/${schemaOf(type).typeName}` };
}

export function resourceToWire(resource: Resource, type: ResourceType): wire.Resource {
  return {
    $typeName: 'hashicorp.consul.resource.Resource',
    id: idToWire(resource.id),
    owner: resource.owner && idToWire(resource.owner),
    version: String(resource.version),
    generation: resource.generation,
    metadata: resource.metadata,
    labels: resource.labels,
    fieldOwners: resource.fieldOwners ?? NONE,
    status: type.status
      ? Object.fromEntries(Object.entries(resource.status).map(([key, each]) => [key, statusIn(type, each)]))
      : resource.status,
    data: type.runtimeSchema ? packStored(type, resource.data) : pack(type.schema, resource.data),
    createIndex: BigInt(resource.createIndex),
    modifyIndex: BigInt(resource.modifyIndex),
  };
}

/** With `AnySchema`, the data stays packed. */
export function resourceFromWire<S extends DescMessage>(
  resource: wire.Resource | undefined,
  schema: S,
): Resource<MessageShape<S>> {
  if (!resource) throw new Error('the server answered without a resource');
  const packed = resource.data ?? create(AnySchema);
  const keepPacked = schema.typeName === AnySchema.typeName;
  return {
    id: idFromWire(resource.id),
    owner: resource.owner && idFromWire(resource.owner),
    version: Number(resource.version),
    generation: resource.generation,
    createIndex: Number(resource.createIndex),
    modifyIndex: Number(resource.modifyIndex),
    // These are copied, because inside a server the message shares them with the store and with other watchers.
    metadata: { ...resource.metadata },
    labels: { ...resource.labels },
    ...(compactMap(resource.fieldOwners) !== NONE && { fieldOwners: { ...resource.fieldOwners } }),
    status: Object.fromEntries(Object.entries(resource.status).map(([key, each]) => [key, clone(StatusSchema, each)])),
    data: fromBinary(schema, keepPacked ? toBinary(AnySchema, packed) : new Uint8Array(packed.value)),
  };
}

// Resources as backend rows. This is a stored format: see docs/storage.md before changing it.
import { create, type DescMessage, fromBinary, toBinary } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { StoredOwnerSchema, StoredResourceSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import type { Row } from './backend.js';
import { parseRowKey } from './positions.js';
import { compactMap, type Layouts, type Resource, type ResourceId } from './resource.js';

export function encodeResource(resource: Resource, layouts: Layouts): Uint8Array {
  const { id, owner, generation, version, createIndex, modifyIndex, metadata, status } = resource;
  return toBinary(StoredResourceSchema, {
    $typeName: 'praetor.storage.v1.StoredResource',
    uid: id.uid,
    generation,
    version,
    createIndex,
    modifyIndex,
    owner: owner && create(StoredOwnerSchema, owner),
    metadata,
    status,
    data: toBinary(schemaOf(id.type, layouts), resource.data),
  });
}

export function decodeResource({ key, value }: Row, layouts: Layouts): Resource {
  const { type, partition, namespace, name } = parseRowKey(key);
  const stored = fromBinary(StoredResourceSchema, value);
  return {
    id: sharedId({ type, partition, namespace, name, uid: stored.uid }),
    owner: stored.owner && sharedId(stored.owner),
    version: stored.version,
    generation: stored.generation,
    createIndex: stored.createIndex,
    modifyIndex: stored.modifyIndex,
    metadata: compactMap(stored.metadata),
    status: compactMap(stored.status),
    data: fromBinary(schemaOf(type, layouts), stored.data),
  };
}

// The data of a type that no loaded module defines survives as the unknown fields of an empty message.
function schemaOf(type: string, layouts: Layouts): DescMessage {
  return layouts(type)?.schema ?? EmptySchema;
}

// Rows arrive in order, so remembering the last ID spares nearly every resource three strings of its own.
let last: ResourceId = { type: '', partition: '', namespace: '', name: '', uid: '' };

function sharedId({ type, partition, namespace, name, uid }: ResourceId): ResourceId {
  last = {
    type: type === last.type ? last.type : type,
    partition: partition === last.partition ? last.partition : partition,
    namespace: namespace === last.namespace ? last.namespace : namespace,
    name,
    uid,
  };
  return last;
}

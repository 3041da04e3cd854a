// Resources as backend rows. This is a stored format: see docs/storage.md before changing it.
import { create, type DescMessage, fromBinary, toBinary } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { StoredResourceSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import type { Row } from './backend.js';
import { parseRowKey } from './positions.js';
import { compactMap, type Layouts, NONE, type Resource, type ResourceId } from './resource.js';

const writer = new BinaryWriter();
const { field } = StoredResourceSchema;

/** `data` is the resource's data, if the caller has it encoded already. */
export function encodeResource(resource: Resource, layouts: Layouts, data?: Uint8Array): Uint8Array {
  const { id, owner, metadata, status } = resource;
  const encodedData = data ?? toBinary(schemaOf(id.type, layouts), resource.data);
  const rare = owner || metadata !== NONE || status !== NONE;
  if (rare) writer.raw(toBinary(StoredResourceSchema, create(StoredResourceSchema, { owner, metadata, status })));
  // The fields that every resource has go through one lasting writer: toBinary allocates a series of buffers.
  writer.tag(field.uid.number, WireType.LengthDelimited).string(id.uid);
  writer.tag(field.generation.number, WireType.LengthDelimited).string(resource.generation);
  writer.tag(field.version.number, WireType.Bit64).double(resource.version);
  writer.tag(field.createIndex.number, WireType.Bit64).double(resource.createIndex);
  writer.tag(field.modifyIndex.number, WireType.Bit64).double(resource.modifyIndex);
  return writer.tag(field.data.number, WireType.LengthDelimited).bytes(encodedData).finish();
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
    data: fromBinary(schemaOf(type, layouts), isSlice(value) ? new Uint8Array(stored.data) : stored.data),
  };
}

// Decoded bytes fields are views of their input, and would keep a whole batch or page alive.
function isSlice({ buffer, byteLength }: Uint8Array): boolean {
  return buffer.byteLength > byteLength + 64;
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

// Resources as backend rows. This is a stored format: see docs/storage.md before changing it.
import { create, type DescField, type DescMessage, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { type StoredResource, StoredResourceSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { Row } from './backend.js';
import { parseRowKey } from './index-keys.js';
import { compactMap, type Layouts, NONE, type Resource, type ResourceId, type ResourceKey } from './resource.js';

const writer = new BinaryWriter();
const { field } = StoredResourceSchema;

/** `data` is the resource's data, if the caller has it encoded already. */
export function encodeResource(resource: Resource, layouts: Layouts, data?: Uint8Array): Uint8Array {
  const { id, owner, metadata, status } = resource;
  const encodedData = data ?? toBinary(schemaOf(id.type, layouts), resource.data);
  const rare = owner || metadata !== NONE || status !== NONE;
  if (rare) writer.raw(toBinary(StoredResourceSchema, create(StoredResourceSchema, { owner, metadata, status })));
  // The fields that every resource has are encoded with one reused writer, because `toBinary` allocates several
  // buffers.
  writer.tag(field.uid.number, WireType.LengthDelimited).string(id.uid);
  writer.tag(field.generation.number, WireType.LengthDelimited).string(resource.generation);
  writer.tag(field.version.number, WireType.Bit64).double(resource.version);
  writer.tag(field.createIndex.number, WireType.Bit64).double(resource.createIndex);
  writer.tag(field.modifyIndex.number, WireType.Bit64).double(resource.modifyIndex);
  return writer.tag(field.data.number, WireType.LengthDelimited).bytes(encodedData).finish();
}

export function decodeResource({ key, value }: Row, layouts: Layouts): Resource {
  const { type, partition, namespace, name } = keyOfRow(key);
  const stored = decodeCommon(value) ?? fromBinary(StoredResourceSchema, value);
  return {
    id: { type, partition, namespace, name, uid: stored.uid },
    owner: stored.owner && plainId(stored.owner),
    version: stored.version,
    generation: stored.generation,
    createIndex: stored.createIndex,
    modifyIndex: stored.modifyIndex,
    metadata: compactMap(stored.metadata),
    status: compactMap(stored.status),
    data: fromBinary(schemaOf(type, layouts), isSlice(value) ? new Uint8Array(stored.data) : stored.data),
  };
}

/**
 * A fast decoder, since a restart reads millions of rows. Returns undefined unless the row has exactly the common
 * fields, in the order above.
 */
function decodeCommon(value: Uint8Array): Omit<StoredResource, '$typeName'> | undefined {
  const reader = new BinaryReader(value);
  const isAt = ({ number }: DescField, wireType: WireType): boolean =>
    reader.pos < reader.len && reader.uint32() === ((number << 3) | wireType);
  if (!isAt(field.uid, WireType.LengthDelimited)) return undefined;
  const uid = reader.string(true);
  if (!isAt(field.generation, WireType.LengthDelimited)) return undefined;
  const generation = reader.string(true);
  if (!isAt(field.version, WireType.Bit64)) return undefined;
  const version = reader.double();
  if (!isAt(field.createIndex, WireType.Bit64)) return undefined;
  const createIndex = reader.double();
  if (!isAt(field.modifyIndex, WireType.Bit64)) return undefined;
  const modifyIndex = reader.double();
  if (!isAt(field.data, WireType.LengthDelimited)) return undefined;
  const data = reader.bytes();
  if (reader.pos < reader.len) return undefined;
  return { uid, generation, version, createIndex, modifyIndex, metadata: NONE, status: NONE, data };
}

// Decoded bytes fields are views of their input, and would keep a whole batch or page alive.
function isSlice({ buffer, byteLength }: Uint8Array): boolean {
  return buffer.byteLength > byteLength + 64;
}

// If no loaded module defines a type, its data is preserved as the unknown fields of an empty message.
function schemaOf(type: string, layouts: Layouts): DescMessage {
  return layouts(type)?.schema ?? EmptySchema;
}

// Rows arrive in key order, so most can share the type, partition and namespace strings of the previous key.
let last: { readonly start: string; readonly key: ResourceKey } | undefined;

function keyOfRow(rowKey: string): ResourceKey {
  if (!last || !rowKey.startsWith(last.start)) {
    const key = parseRowKey(rowKey);
    last = { start: `r ${key.type} ${key.partition} ${key.namespace} `, key };
    return key;
  }
  const { type, partition, namespace } = last.key;
  return { type, partition, namespace, name: rowKey.slice(last.start.length) };
}

function plainId({ type, partition, namespace, name, uid }: ResourceId): ResourceId {
  return { type, partition, namespace, name, uid };
}

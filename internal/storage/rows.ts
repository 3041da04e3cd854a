// Resources as backend rows. This is a stored format: see docs/storage.md before changing it.
import { create, type DescField, type DescMessage, toBinary } from '@bufbuild/protobuf';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { type StoredResource, StoredResourceSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { Row } from './backend.js';
import { parseRowKey } from './index-keys.js';
import {
  compactMap,
  inVersion,
  type Layouts,
  NONE,
  type Resource,
  type ResourceId,
  type ResourceKey,
  type Stored,
} from './resource.js';

const writer = new BinaryWriter();
const { field } = StoredResourceSchema;

type Common = Pick<StoredResource, 'uid' | 'generation' | 'version' | 'createIndex' | 'modifyIndex' | 'data'>;

/** `data` is the resource's data, if the caller has it encoded already. */
export function encodeResource(resource: Stored, layouts: Layouts, data?: Uint8Array): Uint8Array {
  const { id, owner, metadata, status, labels, fieldOwners, extras } = resource;
  const encodedData = data ?? toBinary(schemaOf(inVersion(id.type, extras?.dataVersion ?? ''), layouts), resource.data);
  if (owner || metadata !== NONE || status !== NONE || labels !== NONE || fieldOwners || extras) {
    const indexEntries = extras?.indexEntries.map(([index, value]) => ({ index, value }));
    const rare = { owner, metadata, status, labels, fieldOwners, ...extras, indexEntries };
    writer.raw(toBinary(StoredResourceSchema, create(StoredResourceSchema, rare)));
  }
  // The fields that every resource has are encoded with one reused writer, because `toBinary` allocates several
  // buffers.
  writer.tag(field.uid.number, WireType.LengthDelimited).string(id.uid);
  writer.tag(field.generation.number, WireType.LengthDelimited).string(resource.generation);
  writer.tag(field.version.number, WireType.Bit64).double(resource.version);
  writer.tag(field.createIndex.number, WireType.Bit64).double(resource.createIndex);
  writer.tag(field.modifyIndex.number, WireType.Bit64).double(resource.modifyIndex);
  return writer.tag(field.data.number, WireType.LengthDelimited).bytes(encodedData).finish();
}

export function decodeResource({ key, value }: Row, layouts: Layouts): Stored {
  const { type, partition, namespace, name } = keyOfRow(key);
  const common = decodeCommon(value);
  const whole = common ? undefined : fromBinary(StoredResourceSchema, value);
  const stored = (common ?? whole) as Common;
  const schema = schemaOf(inVersion(type, whole?.dataVersion ?? ''), layouts);
  const resource = {
    id: { type, partition, namespace, name, uid: stored.uid },
    owner: whole?.owner && plainId(whole.owner),
    version: stored.version,
    generation: stored.generation,
    createIndex: stored.createIndex,
    modifyIndex: stored.modifyIndex,
    metadata: compactMap(whole?.metadata),
    labels: compactMap(whole?.labels),
    status: compactMap(whole?.status),
    data: fromBinary(schema, isSlice(value) ? new Uint8Array(stored.data) : stored.data),
  };
  return whole ? withRareParts(resource, whole) : resource;
}

/** These properties are absent from most resources, which saves memory. */
function withRareParts(
  resource: Resource,
  { fieldOwners, dataVersion, otherVersions, indexEntries }: StoredResource,
): Stored {
  const owned = compactMap(fieldOwners) === NONE ? resource : { ...resource, fieldOwners };
  if (!dataVersion && compactMap(otherVersions) === NONE && indexEntries.length === 0) return owned;
  const extras = {
    dataVersion,
    otherVersions: Object.fromEntries(
      Object.entries(otherVersions).map(([version, bytes]) => [version, new Uint8Array(bytes)]),
    ),
    indexEntries: indexEntries.map(({ index, value }) => [index, value] as const),
  };
  return { ...owned, extras };
}

/**
 * A fast decoder, since a restart reads millions of rows. Returns undefined unless the row has exactly the common
 * fields, in the order above.
 */
function decodeCommon(value: Uint8Array): Common | undefined {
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
  return { uid, generation, version, createIndex, modifyIndex, data };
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

// Converts resources to and from protobuf JSON. The data is inline and has no "@type", because the resource's type
// implies it.

import { create, type DescMessage, type JsonObject, type JsonValue, type Registry, toJson } from '@bufbuild/protobuf';
import { type Resource, ResourceSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { isJsonArray, isJsonObject, type Json } from '../../lib/json/exact.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import { fromBinary, fromJson } from '../../lib/protobuf/decode.js';
import { pack } from './wire.js';

export function resourceToJson(resource: Resource | undefined, schema: DescMessage, registry: Registry): JsonObject {
  const { data, ...envelope } = resource ?? create(ResourceSchema);
  const json = toJson(ResourceSchema, envelope) as JsonObject;
  return {
    ...json,
    data: toJson(schema, fromBinary(schema, data?.value ?? new Uint8Array()), { registry: withOwn(schema, registry) }),
  };
}

/** `schemaOf` gets the resource without its data, and returns the schema with which to decode the data. */
export function resourceFromJson(
  json: Json,
  schemaOf: (envelope: Resource) => DescMessage,
  registry: Registry,
): Resource {
  if (!isJsonObject(json)) throw invalid('a resource must be a JSON object');
  const { data, ...rest } = json;
  const envelope = orInvalid('invalid resource', () => fromJson(ResourceSchema, forProtobuf(rest)));
  const schema = schemaOf(envelope);
  if (data === undefined || data === null) return envelope;
  return {
    ...envelope,
    data: orInvalid('invalid data', () =>
      pack(schema, fromJson(schema, forProtobuf(data), { registry: withOwn(schema, registry) })),
    ),
  };
}

// Protobuf JSON takes a 64-bit integer exactly only as a string.
function forProtobuf(json: Json | undefined): JsonValue {
  if (isJsonArray(json)) return json.map(forProtobuf);
  if (isJsonObject(json))
    return Object.fromEntries(Object.entries(json).map(([key, value]) => [key, forProtobuf(value)]));
  return typeof json === 'bigint' ? String(json) : (json ?? null);
}

/** Adds a run-time type's own messages to the registry, because an `Any` inside its data may hold one of them. */
function withOwn(schema: DescMessage, registry: Registry): Registry {
  return { ...registry, getMessage: (name) => registryOf(schema).getMessage(name) ?? registry.getMessage(name) };
}

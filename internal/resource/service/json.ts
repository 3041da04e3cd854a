// Converts resources to and from protobuf JSON. The data and a typed status are inline and have no "@type", because the
// resource's type implies it.

import { create, type DescMessage, type JsonObject, type JsonValue, type Registry, toJson } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import {
  type Resource,
  ResourceSchema,
  type Status,
  StatusSchema,
} from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, violating } from '../../lib/errors.js';
import { isJsonObject, type Json } from '../../lib/json/exact.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { ResourceType } from '../contracts.js';
import { schemaOf } from '../schemas.js';
import { messageFromJson, withOwn } from './message-json.js';
import { pack } from './wire.js';

/** The messages of one type's data and status, as callers see them. */
export interface Messages {
  readonly schema: DescMessage;
  readonly status?: DescMessage | undefined;
}

export function messagesOf(type: ResourceType): Messages {
  return { schema: schemaOf(type), status: type.status };
}

export function resourceToJson(resource: Resource | undefined, messages: Messages, registry: Registry): JsonObject {
  const { data, status, ...envelope } = resource ?? create(ResourceSchema);
  const inline = (schema: DescMessage, packed: Any | undefined): JsonValue =>
    toJson(schema, fromBinary(schema, packed?.value ?? new Uint8Array()), { registry: withOwn(schema, registry) });
  const statuses = Object.entries(status).map(([key, each]) => [
    key,
    {
      ...(toJson(StatusSchema, { ...each, data: undefined }) as JsonObject),
      ...(each.data && messages.status && { data: inline(messages.status, each.data) }),
    },
  ]);
  return {
    ...(toJson(ResourceSchema, { ...envelope, status: {} }) as JsonObject),
    ...(statuses.length > 0 && { status: Object.fromEntries(statuses) }),
    data: inline(messages.schema, data),
  };
}

/** `messagesFor` gets the resource without its data and status, and returns the schemas with which to decode those. */
export function resourceFromJson(
  json: Json,
  messagesFor: (envelope: Resource) => Messages,
  registry: Registry,
): Resource {
  if (!isJsonObject(json)) throw invalid('a resource must be a JSON object');
  const { data = null, status = null, ...rest } = json;
  const envelope = messageFromJson(ResourceSchema, rest, registry, '') as Resource;
  const messages = messagesFor(envelope);
  if (status !== null && !isJsonObject(status))
    throw violating({ field: 'status', description: 'it must be an object' });
  return {
    ...envelope,
    status: Object.fromEntries(
      Object.entries(status ?? {}).map(([key, each = null]) => [key, statusFromJson(each, messages, registry)]),
    ),
    data: data === null ? undefined : pack(messages.schema, messageFromJson(messages.schema, data, registry, 'data')),
  };
}

export function statusFromJson(json: Json, { status: schema }: Messages, registry: Registry): Status {
  if (!isJsonObject(json)) throw violating({ field: 'status', description: 'it must be an object' });
  const { data = null, ...rest } = json;
  const status = messageFromJson(StatusSchema, rest, registry, 'status') as Status;
  if (data === null) return status;
  if (!schema) throw violating({ field: 'status.data', description: 'this type names no status message' });
  return { ...status, data: pack(schema, messageFromJson(schema, data, registry, 'status.data')) };
}

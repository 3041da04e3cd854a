// A type that was registered at run time stores its data as the unknown fields of an empty message.
import { type DescMessage, type Message, toBinary } from '@bufbuild/protobuf';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { ResourceType } from './contracts.js';

/** The message type of a resource type's data, as callers see it. */
export function schemaOf({ schema, runtimeSchema }: ResourceType): DescMessage {
  return runtimeSchema ?? schema;
}

/** A resource's data as a message of `schemaOf(type)`. */
export function openData({ schema, runtimeSchema }: ResourceType, data: Message): Message {
  return runtimeSchema ? fromBinary(runtimeSchema, toBinary(schema, data)) : data;
}

/** The inverse of `openData`. */
export function closeData({ schema, runtimeSchema }: ResourceType, data: Message): Message {
  return runtimeSchema ? fromBinary(schema, toBinary(runtimeSchema, data)) : data;
}

/** The type ID in the keys of a type's resources. */
export function storageIdOf({ id, storedUnder }: ResourceType): string {
  return storedUnder ?? id;
}

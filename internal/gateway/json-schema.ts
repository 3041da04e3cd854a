import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import type { JsonObject } from '../lib/json/exact.js';

const TEXT = { type: 'string' };
/** The well-known types that have a special form in protobuf JSON. The other well-known types may be any JSON. */
const WELL_KNOWN: Readonly<Record<string, JsonObject>> = {
  Timestamp: { ...TEXT, format: 'date-time' },
  Duration: { ...TEXT, pattern: '^-?[0-9]+(\\.[0-9]+)?s$' },
  FieldMask: TEXT,
  Struct: { type: 'object' },
  Empty: { type: 'object' },
};

/** Returns a reference to the JSON Schema of a message. Adds that schema, and those that it refers to, to `schemas`. */
export function referenceTo(message: DescMessage, schemas: Map<string, JsonObject>): JsonObject {
  const { typeName, name, fields } = message;
  if (typeName.startsWith('google.protobuf.')) return WELL_KNOWN[name] ?? {};
  if (!schemas.has(typeName)) {
    // A placeholder, because the message may refer to itself.
    schemas.set(typeName, {});
    const properties = Object.fromEntries(fields.map((field) => [field.jsonName, schemaOf(field, schemas)]));
    schemas.set(typeName, { type: 'object', properties });
  }
  return { $ref: `#/components/schemas/${typeName}` };
}

function schemaOf(field: DescField, schemas: Map<string, JsonObject>): JsonObject {
  const named = field.enum && { ...TEXT, enum: field.enum.values.map(({ name }) => name) };
  const item = field.message
    ? referenceTo(field.message, schemas)
    : (named ?? scalarSchema(field.scalar ?? ScalarType.STRING));
  if (field.fieldKind === 'list') return { type: 'array', items: item };
  return field.fieldKind === 'map' ? { type: 'object', additionalProperties: item } : item;
}

function scalarSchema(scalar: ScalarType): JsonObject {
  const name = ScalarType[scalar];
  if (name.endsWith('64')) return { ...TEXT, format: /^(UINT|FIXED)/.test(name) ? 'uint64' : 'int64' };
  if (name.endsWith('32')) return { type: 'integer' };
  if (scalar === ScalarType.BYTES) return { ...TEXT, contentEncoding: 'base64' };
  return { type: scalar === ScalarType.BOOL ? 'boolean' : scalar === ScalarType.STRING ? 'string' : 'number' };
}

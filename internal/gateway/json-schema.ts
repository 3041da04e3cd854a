import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import type { JsonObject } from '../lib/json/exact.js';

const TEXT = { type: 'string' };
/** Those that protobuf's JSON gives a form of their own. The other well-known types may be any JSON. */
const WELL_KNOWN: Readonly<Record<string, JsonObject>> = {
  Timestamp: { ...TEXT, format: 'date-time' },
  Duration: { ...TEXT, pattern: '^-?[0-9]+(\\.[0-9]+)?s$' },
  FieldMask: TEXT,
  Struct: { type: 'object' },
  Empty: { type: 'object' },
};

/** A reference to the JSON Schema of a message in protobuf's JSON. That, and all that it needs, is added to `schemas`. */
export function referenceTo(message: DescMessage, schemas: Map<string, JsonObject>): JsonObject {
  const { typeName, name, fields } = message;
  if (typeName.startsWith('google.protobuf.')) return WELL_KNOWN[name] ?? {};
  if (!schemas.has(typeName)) {
    // It may refer to itself.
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

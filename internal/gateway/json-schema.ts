import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { BUILT_IN_COMMENTS } from '../../gen/comments.js';
import { isJsonObject, type JsonObject } from '../lib/json/exact.js';
import { rulesOf } from '../lib/protobuf/annotations.js';
import { optionsOf } from '../resource/declared/fields.js';

const TEXT = { type: 'string' };
/** The well-known types that have a special form in protobuf JSON. The other well-known types may be any JSON. */
const WELL_KNOWN: Readonly<Record<string, JsonObject>> = {
  Timestamp: { ...TEXT, format: 'date-time' },
  Duration: { ...TEXT, pattern: '^-?[0-9]+(\\.[0-9]+)?s$' },
  FieldMask: TEXT,
  Struct: { type: 'object' },
  Empty: { type: 'object' },
};

/** JSON Schema's keyword for each of protovalidate's rules that has one. */
const KEYWORDS: Readonly<Record<string, string>> = {
  min_len: 'minLength',
  max_len: 'maxLength',
  pattern: 'pattern',
  in: 'enum',
  gte: 'minimum',
  lte: 'maximum',
  gt: 'exclusiveMinimum',
  lt: 'exclusiveMaximum',
  min_items: 'minItems',
  max_items: 'maxItems',
  unique: 'uniqueItems',
  min_pairs: 'minProperties',
  max_pairs: 'maxProperties',
};

type Comments = Readonly<Record<string, string>>;

/** Returns a reference to the JSON Schema of a message. Adds that schema, and those that it refers to, to `schemas`. */
export function referenceTo(
  message: DescMessage,
  schemas: Map<string, JsonObject>,
  comments: Comments = BUILT_IN_COMMENTS,
): JsonObject {
  const { typeName, name, fields } = message;
  if (typeName.startsWith('google.protobuf.')) return WELL_KNOWN[name] ?? {};
  if (!schemas.has(typeName)) {
    // A placeholder, because the message may refer to itself.
    schemas.set(typeName, {});
    const properties = Object.fromEntries(
      fields.map((field) => [
        field.jsonName,
        { ...schemaOf(field, schemas, comments), ...annotationsOf(field, comments) },
      ]),
    );
    const required = fields.filter((field) => rulesOf(field)?.required).map(({ jsonName }) => jsonName);
    schemas.set(typeName, {
      type: 'object',
      description: comments[typeName],
      properties,
      required: required.length > 0 ? required : undefined,
      'x-validation': rulesOf(message),
    });
  }
  return { $ref: `#/components/schemas/${typeName}` };
}

/** `x-validation` has all of protovalidate's rules. Those that JSON Schema has a keyword for are given by that too. */
function annotationsOf(field: DescField, comments: Comments): JsonObject {
  const [rules, options] = [rulesOf(field), optionsOf(field)];
  // A 64-bit bound is a string, like the value that it bounds, so a keyword for numbers would not apply.
  const keywords = Object.entries(rules ?? {}).flatMap(([kind, given]) =>
    isJsonObject(given) && !/64$|^bytes$/.test(kind)
      ? Object.entries(given).flatMap(([rule, value]) => {
          const keyword = KEYWORDS[rule];
          if (/^(min|max)_/.test(rule)) return keyword ? [[keyword, Number(value)]] : [];
          return keyword && (typeof value === 'number' || kind === 'string' || rule === 'unique') && kind !== 'enum'
            ? [[keyword, value]]
            : [];
        })
      : [],
  );
  return {
    description: comments[`${field.parent.typeName}.${field.name}`],
    ...Object.fromEntries(keywords),
    'x-validation': rules,
    'x-default': options?.default || undefined,
    'x-immutable': options?.immutable || undefined,
    'x-references': options?.references || undefined,
  };
}

function schemaOf(field: DescField, schemas: Map<string, JsonObject>, comments: Comments): JsonObject {
  const named = field.enum && { ...TEXT, enum: field.enum.values.map(({ name }) => name) };
  const item = field.message
    ? referenceTo(field.message, schemas, comments)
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

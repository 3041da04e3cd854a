// A message as the "structural" OpenAPI schema that a CRD needs. It has the fields' types and comments. The rules on their
// values are left to Praetor, so that there is one judge of them.
import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import type { JsonObject } from '../../lib/json/exact.js';

type Comments = Readonly<Record<string, string>>;

/** Kubernetes would otherwise drop an unknown field, and Praetor could not report it. */
const OPEN = { 'x-kubernetes-preserve-unknown-fields': true };

/** A schema has no references, so a message is spelled out at each use. Past this many, the rest is left open. */
const MOST_MESSAGES = 500;

export function structuralSchemaOf(root: DescMessage, comments: Comments): JsonObject {
  let count = 0;
  const ofMessage = (message: DescMessage, parents: readonly DescMessage[]): JsonObject => {
    if (/^google\.protobuf\.(Timestamp|Duration|FieldMask)$/.test(message.typeName)) return { type: 'string' };
    if (message.typeName.startsWith('google.protobuf.')) return OPEN;
    if (parents.includes(message) || ++count > MOST_MESSAGES) return { type: 'object', ...OPEN };
    const properties = message.fields.map((field) => {
      const item = field.message ? ofMessage(field.message, [...parents, message]) : ofValue(field);
      const description = comments[`${message.typeName}.${field.name}`];
      if (field.fieldKind === 'list') return [field.jsonName, { type: 'array', items: item, description }];
      if (field.fieldKind === 'map')
        return [field.jsonName, { type: 'object', additionalProperties: item, description }];
      return [field.jsonName, { ...item, ...(description && { description }) }];
    });
    return {
      type: 'object',
      description: comments[message.typeName],
      properties: Object.fromEntries(properties),
      ...OPEN,
    };
  };
  return ofMessage(root, []);
}

function ofValue({ enum: named, scalar = ScalarType.STRING }: DescField): JsonObject {
  if (named) return { type: 'string', enum: named.values.map(({ name }) => name) };
  const name = ScalarType[scalar];
  if (name.endsWith('64')) return { 'x-kubernetes-int-or-string': true };
  if (name.endsWith('32')) return { type: 'integer' };
  if (scalar === ScalarType.BOOL) return { type: 'boolean' };
  return { type: scalar === ScalarType.DOUBLE || scalar === ScalarType.FLOAT ? 'number' : 'string' };
}

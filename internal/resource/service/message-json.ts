// Reads a message from JSON that a person wrote.
import type { DescField, DescMessage, JsonValue, Message, Registry } from '@bufbuild/protobuf';
import { messageOf, PraetorError, shortened, violating } from '../../lib/errors.js';
import { isJsonArray, isJsonObject, type Json } from '../../lib/json/exact.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import { fromJson } from '../../lib/protobuf/decode.js';
import { isWellKnown, optionsOf } from '../declared/fields.js';

/** Its name in the .proto file and in JSON, and those that it once had. */
export function namesOf(field: DescField): string[] {
  const former = optionsOf(field)?.formerNames ?? [];
  return [
    field.name,
    field.jsonName,
    ...former,
    ...former.map((name) => name.replace(/_(.)/g, (_, first) => first.toUpperCase())),
  ];
}

export function fieldNamed({ fields }: DescMessage, name: string): DescField | undefined {
  return (
    fields.find((field) => field.jsonName === name || field.name === name) ??
    fields.find((field) => namesOf(field).includes(name))
  );
}

/** Maps each message inside a field's JSON, be that one message, a list of them or a map. */
export function mapMessages(
  field: DescField,
  json: Json,
  map: (schema: DescMessage, json: Json, suffix: string) => Json,
): Json {
  const { message, fieldKind } = field;
  if (!message || isWellKnown(message)) return json;
  if (fieldKind === 'list')
    return isJsonArray(json) ? json.map((item, n) => map(message, item ?? null, `[${n}]`)) : json;
  if (fieldKind !== 'map') return map(message, json, '');
  if (!isJsonObject(json)) return json;
  return Object.fromEntries(
    Object.entries(json).map(([key, item]) => [key, map(message, item ?? null, `[${JSON.stringify(key)}]`)]),
  );
}

/** The same JSON with every field under its present JSON name. What does not fit the schema is left as it is. */
export function withJsonNames(schema: DescMessage, json: Json, path = 'data'): Json {
  if (!isJsonObject(json) || isWellKnown(schema)) return json;
  const renamed = new Map<string, Json>();
  for (const [name, value = null] of Object.entries(json)) {
    const field = fieldNamed(schema, name);
    if (field && renamed.has(field.jsonName))
      throw violating({ field: `${path}.${field.name}`, description: 'it is given twice' });
    const inner = (message: DescMessage, each: Json, suffix: string): Json =>
      withJsonNames(message, each, `${path}.${field?.name}${suffix}`);
    renamed.set(field?.jsonName ?? name, field ? mapMessages(field, value, inner) : value);
  }
  return Object.fromEntries(renamed);
}

/** `path` is where the message is in a resource. An error has a violation that names the field. */
export function messageFromJson(schema: DescMessage, json: Json, registry: Registry, path: string): Message {
  const options = { registry: withOwn(schema, registry) };
  const named = withJsonNames(schema, json, path);
  try {
    return fromJson(schema, forProtobuf(named), options);
  } catch (cause) {
    const [field, description] = [faultyField(schema, named, path, options), shortened(messageOf(cause), 2000)];
    const message = `invalid ${path || 'resource'}: ${description}`;
    throw new PraetorError('invalid_argument', message, {
      cause,
      violations: [{ field: field.replace(/^\./, ''), description }],
    });
  }
}

/** The library's errors name no path, so each field is tried alone. */
function faultyField(schema: DescMessage, json: Json, path: string, options: { registry: Registry }): string {
  const fails = (message: DescMessage, given: Json): boolean => {
    try {
      return !fromJson(message, forProtobuf(given), options);
    } catch {
      return true;
    }
  };
  const [name, value = null] =
    (isJsonObject(json) && Object.entries(json).find(([key, each]) => fails(schema, { [key]: each }))) || [];
  if (name === undefined) return path;
  const field = fieldNamed(schema, name);
  let inner: string | undefined;
  if (field)
    mapMessages(field, value, (message, each, suffix) => {
      if (inner === undefined && fails(message, each))
        inner = faultyField(message, each, `${path}.${field.name}${suffix}`, options);
      return each;
    });
  return inner ?? `${path}.${field?.name ?? name}`;
}

// Protobuf JSON takes a 64-bit integer exactly only as a string.
function forProtobuf(json: Json | undefined): JsonValue {
  if (isJsonArray(json)) return json.map(forProtobuf);
  if (isJsonObject(json))
    return Object.fromEntries(Object.entries(json).map(([key, value]) => [key, forProtobuf(value)]));
  return typeof json === 'bigint' ? String(json) : (json ?? null);
}

/** Adds a run-time type's own messages to the registry, because an `Any` inside its data may hold one of them. */
export function withOwn(schema: DescMessage, registry: Registry): Registry {
  return { ...registry, getMessage: (name) => registryOf(schema).getMessage(name) ?? registry.getMessage(name) };
}

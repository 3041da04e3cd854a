// Reads YAML in which a string needs no quotes, even if it looks like a number.
import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { type Document, isMap, isNode, isSeq, LineCounter, parseAllDocuments, visit } from 'yaml';
import { StatusSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';
import { isWellKnown } from '../../resource/declared/fields.js';
import { fieldNamed } from '../../resource/service/message-json.js';

export interface YamlDocument {
  readonly json: Json;
  /** The same, with each number and boolean as the text that was written: "1.10", and not 1.1. */
  readonly texts: Json;
  /** Such as "web.yaml:7". If the path leads nowhere, it is the line of the last part that does. */
  placeOf(path: readonly (string | number)[]): string;
}

export function parseYaml(name: string, text: string): YamlDocument[] {
  const lineCounter = new LineCounter();
  return parseAllDocuments(text, { intAsBigInt: true, merge: true, lineCounter }).map((document) => {
    const [fault] = [...document.errors, ...document.warnings];
    if (fault)
      throw invalid(
        `${name}:${fault.linePos?.[0].line}:${fault.linePos?.[0].col}: ${fault.message.replace(/ at line \d.*/s, '')}`,
      );
    const reviver = (_: unknown, value: unknown): unknown =>
      typeof value === 'bigint' && Number.isSafeInteger(Number(value)) ? Number(value) : value;
    const toJson = (): Json => orInvalid(name, () => document.toJS({ reviver }));
    unparse(document, true);
    const json = toJson();
    unparse(document, false);
    return {
      json,
      texts: toJson(),
      placeOf: (path) => `${name}:${lineCounter.linePos(offsetOf(document.contents, path)).line}`,
    };
  });
}

/** One object whose `data` is a message of this schema, such as a patch. An empty text is an empty object. */
export function parseYamlObject(name: string, bytes: Uint8Array, schema: DescMessage | undefined): JsonObject {
  const [{ json, texts } = { json: null, texts: null }, second] = parseYaml(
    name,
    orInvalid(name, () => decodeText(bytes)),
  );
  if (second || (json !== null && !isJsonObject(json))) throw invalid(`${name} must be one object`);
  return json === null ? {} : withStrings(json, texts as JsonObject, schema);
}

/** A resource in which all that must be a string is one. Outside the data, that is everything but the status. */
export function withStrings(json: JsonObject, texts: JsonObject, schema: DescMessage | undefined): JsonObject {
  const partOf = (key: string, value: Json): Json | undefined => {
    if (key === 'data') return schema ? messageWithStrings(schema, value, texts.data) : value;
    if (key === 'conditions') return fieldWithStrings(StatusSchema.field.conditions, value, texts.conditions ?? null);
    return key === 'status' ? value : texts[key];
  };
  return Object.fromEntries(Object.entries(json).map(([key, value = null]) => [key, partOf(key, value)]));
}

function messageWithStrings(schema: DescMessage, json: Json, texts: Json | undefined): Json {
  if (!isJsonObject(json) || !isJsonObject(texts) || isWellKnown(schema)) return json;
  return Object.fromEntries(
    Object.entries(json).map(([key, value = null]) => {
      const field = fieldNamed(schema, key);
      return [key, field ? fieldWithStrings(field, value, texts[key] ?? null) : value];
    }),
  );
}

function fieldWithStrings({ scalar, message, fieldKind }: DescField, json: Json, texts: Json): Json {
  if (
    scalar === ScalarType.STRING ||
    scalar === ScalarType.BYTES ||
    message?.typeName === 'google.protobuf.StringValue'
  )
    return texts;
  if (!message) return json;
  if (isJsonArray(json) && isJsonArray(texts))
    return json.map((item, position) => messageWithStrings(message, item ?? null, texts[position]));
  if (fieldKind !== 'map' || !isJsonObject(json) || !isJsonObject(texts))
    return messageWithStrings(message, json, texts);
  return Object.fromEntries(
    Object.entries(json).map(([key, item = null]) => [key, messageWithStrings(message, item, texts[key])]),
  );
}

/** Turns the numbers and booleans among either the keys or the values back into their text. */
function unparse(document: Document, keys: boolean): void {
  visit(document, {
    Scalar(role, node) {
      if ((role === 'key') === keys && ['number', 'bigint', 'boolean'].includes(typeof node.value))
        node.value = node.source;
    },
  });
}

function offsetOf(node: unknown, [step, ...rest]: readonly (string | number)[]): number {
  const fold = (name: unknown): string => String(name).replaceAll('_', '').toLowerCase();
  const own = (isNode(node) && node.range?.[0]) || 0;
  if (step === undefined) return own;
  if (isSeq(node)) return node.items[Number(step)] ? offsetOf(node.items[Number(step)], rest) : own;
  const pair = isMap(node) ? node.items.find(({ key }) => fold(key) === fold(step)) : undefined;
  return pair ? offsetOf(rest.length > 0 ? pair.value : pair.key, rest) : own;
}

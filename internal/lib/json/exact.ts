import { MAX_DEPTH, type Node } from '../config/document.js';
import { invalid } from '../errors.js';
import { checkSyntax, parseJsonDocument } from './document.js';

/** JSON, with a bigint wherever a number would lose digits. An undefined field is left out. */
export type Json = null | boolean | number | bigint | string | readonly Json[] | JsonObject;
export type JsonObject = { readonly [key: string]: Json | undefined };

const MAY_LOSE_DIGITS = /[:,[\s-]\d{16}|^\d{16}/;
const INTEGER = /-?\d{1,40}(?![\d.eE])/y;

/** JSON.parse, but integers stay exact, and an error gives its place in `name`. */
export function parseJson(text: string, name: string): Json {
  const source = { name, text };
  if (MAY_LOSE_DIGITS.test(text)) return exactValue(parseJsonDocument(source));
  let value: Json;
  try {
    value = JSON.parse(text);
  } catch {
    // The native message quotes the text, which may hold a secret, and gives no line.
    checkSyntax(source);
    throw invalid(`${name}: invalid JSON`);
  }
  if (opensMoreThan(MAX_DEPTH, text) && isDeeperThan(MAX_DEPTH, value))
    throw invalid(`${name}: nested more than ${MAX_DEPTH} deep`);
  return value;
}

function exactValue(node: Node): Json {
  if (node.kind === 'list') return node.items.map(exactValue);
  if (node.kind === 'object') return Object.fromEntries(node.fields.map(({ key, value }) => [key, exactValue(value)]));
  if (typeof node.value !== 'number' || Number.isSafeInteger(node.value)) return node.value;
  INTEGER.lastIndex = node.offset;
  const digits = INTEGER.exec(node.source.text)?.[0];
  return digits ? BigInt(digits) : node.value;
}

function opensMoreThan(limit: number, text: string): boolean {
  let count = 0;
  for (const bracket of '[{')
    for (let at = text.indexOf(bracket); at >= 0 && count <= limit; at = text.indexOf(bracket, at + 1)) count++;
  return count > limit;
}

function isDeeperThan(limit: number, value: Json | undefined): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return limit === 0 || Object.values(value).some((inner) => isDeeperThan(limit - 1, inner));
}

/** JSON.stringify, but a bigint is written in full. */
export function stringifyJson(value: Json, indent = ''): string {
  return hasBigint(value) ? write(value, indent, indent && '\n') : JSON.stringify(value, undefined, indent);
}

function hasBigint(value: Json | undefined): boolean {
  if (typeof value !== 'object' || value === null) return typeof value === 'bigint';
  if (isJsonArray(value)) return value.some(hasBigint);
  for (const key in value) if (hasBigint(value[key])) return true;
  return false;
}

function write(value: Json, indent: string, margin: string): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'number' && !Number.isFinite(value)) return 'null';
  if (typeof value !== 'object' || value === null) return String(value);
  const inner = margin + indent;
  let text = '';
  if (isJsonArray(value)) {
    for (const item of value) text += (text && ',') + inner + write(item, indent, inner);
    return `[${text}${text && margin}]`;
  }
  const colon = indent ? ': ' : ':';
  for (const key of Object.keys(value)) {
    const field = value[key];
    if (field !== undefined) text += (text && ',') + inner + JSON.stringify(key) + colon + write(field, indent, inner);
  }
  return `{${text}${text && margin}}`;
}

export function isJsonArray(value: Json | undefined): value is readonly Json[] {
  return Array.isArray(value);
}

export function isJsonObject(value: Json | undefined): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Go writes a list or a map with nothing in it as null. */
export function orNull<T extends object>(collection: T): T | null {
  for (const _ in collection) return collection;
  return null;
}

/** Without the fields that Go's `omitempty` leaves out. */
export function withoutEmpty(fields: JsonObject): JsonObject {
  const hasContent = (value: Json | undefined): boolean =>
    Boolean(value && (typeof value !== 'object' || orNull(value)));
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => hasContent(value)));
}

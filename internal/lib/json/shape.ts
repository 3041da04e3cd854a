import { invalid, orInvalid, quote } from '../errors.js';
import { decodeBase64 } from '../text/base64.js';
import { suggest } from '../text/suggest.js';
import { MAX_UINT64 } from '../text/uint64.js';
import { parseDuration } from '../time/duration.js';
import { isJsonArray, isJsonObject, type Json } from './exact.js';

/** Turns JSON into a typed value, or throws an error that names `path`. Absent and null give the zero value. */
export type Shape<T> = (value: Json | undefined, path: string) => T;

export type Decoded<F> = { [K in keyof F]: F[K] extends Shape<infer T> ? T : never };

/** Most fields are absent. The zero values of these shapes are constant, so an object computes them once. */
const withConstantZero = new WeakSet<Shape<unknown>>([string, boolean, number, integer, uint64, duration]);

/** Text, which must be valid Unicode. */
function string(value: Json | undefined, path: string): string {
  if (value === undefined || value === null) return '';
  if (typeof value !== 'string') throw mismatch(path, 'a string');
  if (!value.isWellFormed()) throw mismatch(path, 'valid Unicode');
  return value;
}

/** `true` or `false`. */
function boolean(value: Json | undefined, path: string): boolean {
  if (typeof (value ?? false) !== 'boolean') throw mismatch(path, 'true or false');
  return value === true;
}

/** Any number. */
function number(value: Json | undefined, path: string): number {
  if (typeof (value ?? 0) !== 'number') throw mismatch(path, 'a number');
  return Number(value ?? 0);
}

/** A whole number that a double holds exactly. */
function integer(value: Json | undefined, path: string): number {
  if (!Number.isSafeInteger(value ?? 0)) throw mismatch(path, 'a whole number');
  return Number(value ?? 0);
}

export function upTo(most: number): Shape<number> {
  return (value, path) => {
    const given = integer(value, path);
    if (given < 0 || given > most) throw mismatch(path, `from 0 to ${most}`);
    return given;
  };
}

export const uint16 = upTo(2 ** 16 - 1);
export const uint32 = upTo(2 ** 32 - 1);

/** A shape whose value is then made into something else. */
export function converted<T, U>(inner: Shape<T>, convert: (value: T) => U): Shape<U> {
  return (value, path) => convert(inner(value, path));
}

/** An unsigned 64-bit integer, exactly. */
function uint64(value: Json | undefined, path: string): bigint {
  const exact = typeof value === 'number' && Number.isSafeInteger(value) ? BigInt(value) : (value ?? 0n);
  if (typeof exact !== 'bigint' || exact < 0n || exact > MAX_UINT64) throw mismatch(path, 'an unsigned 64-bit integer');
  return exact;
}

/** In milliseconds. Go writes a duration as text with a unit, or as a number of nanoseconds. */
function duration(value: Json | undefined, path: string): number {
  if (typeof value === 'number' || typeof value === 'bigint') return Number(value) / 1e6;
  const text = string(value, path);
  return text === '' ? 0 : orInvalid(path, () => parseDuration(text));
}

/** Base64, or a list of bytes. */
function bytes(value: Json | undefined, path: string): Uint8Array {
  // Go reads a list of numbers as bytes too.
  if (isJsonArray(value) && value.every(isByte)) return Uint8Array.from(value);
  const text = string(value, path);
  return orInvalid(path, () => decodeBase64(text));
}

function isByte(value: Json): value is number {
  return typeof value === 'number' && value === (value & 0xff);
}

/** An array of one shape. */
function list<T>(item: Shape<T>): Shape<T[]> {
  return (value, path) => {
    if (value === undefined || value === null) return [];
    if (!isJsonArray(value)) throw mismatch(path, 'a list');
    return value.map((each, position) => item(each, `${path}[${position}]`));
  };
}

/** An object with any keys, and values of one shape. */
function map<T>(item: Shape<T>): Shape<Record<string, T>> {
  return (value, path) => {
    if (value === undefined || value === null) return {};
    if (!isJsonObject(value)) throw mismatch(path, 'an object');
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, item(each, `${path}[${quote(key)}]`)]));
  };
}

/** Absent and null give `undefined` in place of the zero value. */
function optional<T>(inner: Shape<T>): Shape<T | undefined> {
  const decode: Shape<T | undefined> = (value, path) =>
    value === undefined || value === null ? undefined : inner(value, path);
  withConstantZero.add(decode);
  return decode;
}

/** An object with these fields. Any other is refused, unless `unknownFields` says otherwise. */
function object<F extends Record<string, Shape<unknown>>>(
  fields: F,
  { unknownFields = 'refuse' }: { unknownFields?: 'refuse' | 'ignore' } = {},
): Shape<Decoded<F>> {
  const shapes = Object.entries(fields).map(([name, decode]) => ({
    name,
    decode,
    suffix: `.${name}`,
    hasConstantZero: withConstantZero.has(decode),
  }));
  const positions = new Map(shapes.flatMap(({ name }, n) => [name, fold(name)].map((key) => [key, n] as const)));
  // Copying this template creates all fields at once, which is much faster than adding them one by one.
  const blank = Object.fromEntries(
    shapes.map(({ name, decode, hasConstantZero }) => [name, hasConstantZero ? decode(undefined, name) : undefined]),
  );
  return (value, path) => {
    if (value !== undefined && value !== null && !isJsonObject(value)) throw mismatch(path, 'an object');
    const given = new Array<Json | undefined>(shapes.length);
    for (const key in value) {
      const position = positions.get(key) ?? positions.get(fold(key));
      if (position !== undefined) given[position] = value[key];
      else if (unknownFields === 'refuse') {
        throw invalid(`${path}: unknown field ${quote(key)}${suggest(key, Object.keys(fields))}`);
      }
    }
    const decoded: Record<string, unknown> = { ...blank };
    let position = 0;
    for (const { name, decode, suffix, hasConstantZero } of shapes) {
      const field = given[position++];
      if (field !== undefined || !hasConstantZero) decoded[name] = decode(field, path + suffix);
    }
    return decoded as Decoded<F>;
  };
}

/** An object of which only some fields are wanted, as from another program's answer. */
export function lenient<F extends Record<string, Shape<unknown>>>(fields: F): Shape<Decoded<F>> {
  return object(fields, { unknownFields: 'ignore' });
}

function fold(key: string): string {
  return key.replaceAll('_', '').toLowerCase();
}

function mismatch(path: string, wanted: string): Error {
  return invalid(`${path} must be ${wanted}`);
}

/** Decoders for JSON as Consul reads it: keys match in any letter case and in snake_case, and 64 bits stay exact. */
export const shape = { string, boolean, number, integer, uint64, duration, bytes, list, map, optional, object };

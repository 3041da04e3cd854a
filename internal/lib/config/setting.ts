// The combinators from which settings are built. Each takes all values that were written for its key, in order, and
// merges them as Consul does: the last value wins, lists are concatenated, and blocks and maps merge key by key.

import { messageOf, quote } from '../errors.js';
import { suggest } from '../text/suggest.js';
import { parseDuration } from '../time/duration.js';
import { errorAt, type Field, type Node, where } from './document.js';

export type Warn = (warning: string) => void;

export type Setting<T> = (written: readonly Node[], key: string, warn: Warn) => T;

/** Parses one value. Its error message is appended to the key's name. */
export type Scalar<T> = (value: unknown) => T;

/** The parsed values of a record of settings. */
export type Values<F> = { readonly [K in keyof F]: F[K] extends Setting<infer T> ? T : never };

export function block<F extends Record<string, Setting<unknown>>>(settings: F): Setting<Values<F>> {
  return (written, key, warn) => {
    const byName = new Map<string, Node[]>(Object.keys(settings).map((name) => [name, []]));
    const qualified = (name: string): string => (key ? `${key}.${name}` : name);
    for (const field of fieldsOf(written, key || 'the configuration')) {
      const nodes = byName.get(field.key.toLowerCase());
      if (!nodes)
        throw errorAt(field, `unknown key ${quote(qualified(field.key))}${suggest(field.key, byName.keys())}`);
      if (field.value.kind !== 'scalar' || field.value.value !== null) nodes.push(field.value);
    }
    const values = Object.entries(settings).map(([name, setting]) => [
      name,
      setting(byName.get(name) ?? [], qualified(name), warn),
    ]);
    return Object.fromEntries(values);
  };
}

export function one<T>(scalar: Scalar<T>): Setting<T | undefined>;
export function one<T>(scalar: Scalar<T>, fallback: T): Setting<T>;
export function one<T>(scalar: Scalar<T>, fallback?: T): Setting<T | undefined> {
  return (written, key) => written.map((node) => read(scalar, node, key)).at(-1) ?? fallback;
}

export function list<T>(scalar: Scalar<T>): Setting<T[]> {
  return (written, key) => written.flatMap(itemsOf).map((node) => read(scalar, node, key));
}

/** A list in which each value may stand for several. */
export function flatList<T>(scalar: Scalar<readonly T[]>): Setting<T[]> {
  return (...given) => list(scalar)(...given).flat();
}

export function map<T>(name: Scalar<string>, scalar: Scalar<T>): Setting<Map<string, T>> {
  return (written, key) =>
    new Map(
      fieldsOf(written, key).map((field) => [
        read(name, { ...field, kind: 'scalar', value: field.key }, `a key of ${key}`),
        read(scalar, field.value, `${key}.${field.key}`),
      ]),
    );
}

/** Labelled blocks of one kind, by label. */
export function blocks<T>(setting: Setting<T>): Setting<Map<string, T>> {
  return (written, key, warn) => {
    const byLabel = new Map<string, Node[]>();
    for (const { key: label, value } of fieldsOf(written, key))
      byLabel.set(label, [...(byLabel.get(label) ?? []), value]);
    return new Map([...byLabel].map(([label, nodes]) => [label, setting(nodes, `${key}.${label}`, warn)]));
  };
}

/**
 * A Consul key that has no effect here. It causes a warning, unless its value is empty or one of `harmless`, which ask
 * for what Praetor does anyway.
 */
export function unused(...harmless: (string | number | boolean)[]): Setting<void> {
  return lacking('', ...harmless);
}

/** The same, with the name of the missing feature in the warning. */
export function lacking(feature: string, ...harmless: (string | number | boolean)[]): Setting<void> {
  const isHarmless = (node: Node): boolean => {
    if (node.kind === 'object') return node.fields.every(({ value }) => isHarmless(value));
    if (node.kind === 'list') return node.items.every(isHarmless);
    return node.value === '' || harmless.some((each) => each === node.value);
  };
  return (written, key, warn) => {
    const last = written.at(-1);
    if (last && !isHarmless(last))
      warn(`${where(last)}: ${key} has no effect in this version of Praetor${feature && `, which has no ${feature}`}`);
  };
}

/** A Consul key that Praetor satisfies whatever its value, such as a bound that it always keeps. */
export function satisfied(scalar: Scalar<unknown>): Setting<void> {
  return (written, key) => {
    for (const node of written) read(scalar, node, key);
  };
}

/** A security setting of Consul's that Praetor does not support. A configuration that turns it on is refused. */
export function missingProtection<T>(what: string, scalar: Scalar<T>, asks: (value: T) => boolean): Setting<void> {
  return (written, key) => {
    const last = written.at(-1);
    if (!last || !asks(read(scalar, last, key))) return;
    throw errorAt(
      last,
      `${key} asks for ${what}, which this version of Praetor lacks. It will not run less securely than configured`,
    );
  };
}

export function string(value: unknown): string {
  if (typeof value !== 'string') throw new Error('must be a string');
  return value;
}

export function boolean(value: unknown): boolean {
  if (typeof value !== 'boolean') throw new Error('must be true or false, without quotes');
  return value;
}

export function integer(least: number, most = Number.MAX_SAFE_INTEGER): Scalar<number> {
  return (value) => {
    if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
    throw new Error(
      `must be a whole number ${most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`}`,
    );
  };
}

/** In milliseconds. */
export function duration(value: unknown): number {
  const ms = durationOrZero(value);
  if (ms === 0) throw new Error('must be longer than zero');
  return ms;
}

export function durationOrZero(value: unknown): number {
  const ms = checked('is invalid', parseDuration)(value);
  if (ms < 0) throw new Error('cannot be negative');
  return ms;
}

export function matching(pattern: RegExp, rule: string): Scalar<string> {
  return (value) => {
    if (!pattern.test(string(value))) throw new Error(`must be ${rule}`);
    return string(value);
  };
}

/** A string that a parser of its own turns into a value. */
export function checked<T>(problem: string, parse: (text: string) => T): Scalar<T> {
  return (value) => {
    const text = string(value);
    try {
      return parse(text);
    } catch (error) {
      throw new Error(`${problem}: ${messageOf(error)}`);
    }
  };
}

function read<T>(scalar: Scalar<T>, node: Node, key: string): T {
  try {
    return scalar(node.kind === 'scalar' ? node.value : node);
  } catch (error) {
    throw errorAt(node, `${key} ${messageOf(error)}`);
  }
}

// A repeated block equals a list of blocks, and a single value a list of one.
export function itemsOf(node: Node): readonly Node[] {
  return node.kind === 'list' ? node.items : [node];
}

function fieldsOf(written: readonly Node[], key: string): Field[] {
  return written.flatMap(itemsOf).flatMap((node) => {
    if (node.kind !== 'object') throw errorAt(node, `${key} must be a block of keys and values`);
    return node.fields;
  });
}

// Settings that several blocks have.
import type { JsonValue } from '@bufbuild/protobuf';
import { errorAt, type Field, type Node } from '../../lib/config/document.js';
import { block, boolean, durationOrZero, itemsOf, one, type Setting, string } from '../../lib/config/setting.js';
import { messageOf } from '../../lib/errors.js';

/** Blocks of one kind, each by itself. What `finish` throws gets the place of its block. */
export function repeated<T, U>(setting: Setting<T>, finish: (value: T, node: Node) => U): Setting<U[]> {
  return (written, key, warn) =>
    written.flatMap(itemsOf).map((node) => {
      const value = setting([node], key, warn);
      return at(node, () => finish(value, node));
    });
}

export function optional<T>(setting: Setting<T>): Setting<T | undefined> {
  return (written, key, warn) => (written.length > 0 ? setting(written, key, warn) : undefined);
}

/** What `check` throws gets the place where the setting was last written. */
export function verified<T>(setting: Setting<T>, check: (value: T) => void): Setting<T> {
  return (written, key, warn) => {
    const [value, last] = [setting(written, key, warn), written.at(-1)];
    if (last) at(last, () => check(value));
    return value;
  };
}

/** The nodes themselves. */
export const raw: Setting<readonly Node[]> = (written) => written;

export function at<T>(node: Node | Field, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw errorAt(node, messageOf(error));
  }
}

/** Each label of blocks such as `driver "terraform" { … }`, with its body. */
export function labelled(written: readonly Node[], key: string): Field[] {
  return written.flatMap(itemsOf).flatMap((node) => {
    if (node.kind !== 'object') throw errorAt(node, `${key} must be a block`);
    return node.fields;
  });
}

/** Settings that are Terraform's and not ours. A repeated block is a list. */
export function plain(node: Node): JsonValue {
  if (node.kind === 'scalar' && typeof node.value === 'number' && Math.abs(node.value) > Number.MAX_SAFE_INTEGER)
    throw errorAt(node, 'this number would lose digits: put it in quotes');
  if (node.kind !== 'object') return node.kind === 'list' ? node.items.map(plain) : node.value;
  const under = (key: string): JsonValue => {
    const values = node.fields.filter((field) => field.key === key).map(({ value }) => plain(value));
    return values.length > 1 && values.every((value) => typeof value === 'object') ? values : (values.at(-1) ?? null);
  };
  return Object.fromEntries(node.fields.map(({ key }) => [key, under(key)]));
}

export function plainObject(written: readonly Node[], key: string): Record<string, JsonValue> {
  const [first] = written;
  return first
    ? (plain({ ...first, kind: 'object', fields: labelled(written, key) }) as Record<string, JsonValue>)
    : {};
}

export interface BufferPeriod {
  readonly enabled: boolean;
  readonly minMs: number;
  readonly maxMs: number;
}

export const bufferPeriod = optional(
  block({ enabled: one(boolean), min: one(durationOrZero), max: one(durationOrZero) }),
);

export function bufferOf(given: ReturnType<typeof bufferPeriod>, inherited: BufferPeriod): BufferPeriod {
  const { enabled, min, max } = given ?? {};
  const minMs = min ?? Math.min(inherited.minMs, max ?? inherited.minMs);
  return {
    enabled: enabled ?? (min !== undefined || inherited.enabled),
    minMs,
    maxMs: max ?? (min === undefined ? inherited.maxMs : 4 * min),
  };
}

export const clientTls = block({
  enabled: one(boolean),
  verify: one(boolean),
  ca_cert: one(string),
  ca_path: one(string),
  cert: one(string),
  key: one(string),
  server_name: one(string),
});

export type ClientTls = ReturnType<typeof clientTls>;

/** Any of its settings switches such a block on. */
export function isOn({
  enabled,
  ...rest
}: {
  readonly enabled: boolean | undefined;
  readonly verify?: boolean | undefined;
}): boolean {
  return enabled ?? (rest.verify !== undefined || Object.values(rest).some(Boolean));
}

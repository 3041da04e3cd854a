import btree from 'sorted-btree';
import { compareNative } from '../text/byte-order.js';

/** A map in the native order of its string keys, with a constant-time `clone`. */
export type OrderedMap<V> = btree.default<string, V>;

export function orderedMap<V>(): OrderedMap<V> {
  return new btree.default<string, V>(undefined, compareNative);
}

/** Visits the entries whose keys start with `prefix` and lie above `after`, until `visit` returns false. */
export function scan<V>(
  map: OrderedMap<V>,
  prefix: string,
  after: string | undefined,
  visit: (value: V, key: string) => boolean,
): void {
  const from = after !== undefined && after > prefix ? after : prefix;
  const end = firstAbove(prefix) ?? `${map.maxKey()}\0`;
  map.forRange(from, end, false, (key, value) => (key === after || visit(value, key) ? undefined : STOP));
}

/** The smallest string that sorts after all strings with this prefix, if there is one. */
function firstAbove(prefix: string): string | undefined {
  let length = prefix.length;
  while (prefix.charCodeAt(length - 1) === 0xffff) length--;
  return length > 0 ? prefix.slice(0, length - 1) + String.fromCharCode(prefix.charCodeAt(length - 1) + 1) : undefined;
}

const STOP = { break: true };

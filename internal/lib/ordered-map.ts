import btree from 'sorted-btree';
import { compareNative } from './byte-order.js';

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
  const last = map.maxKey();
  if (last === undefined) return;
  const from = after !== undefined && after > prefix ? after : prefix;
  map.forRange(from, last, true, (key, value) =>
    key === after || (key.startsWith(prefix) && visit(value, key)) ? undefined : STOP,
  );
}

const STOP = { break: true };

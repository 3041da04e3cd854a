import type { Json } from './exact.js';

/** A JSON array whose items are created only as they are encoded, so that a long one can be encoded in pieces. */
export interface JsonList {
  readonly length: number;
  /** Returning undefined leaves the item out. It may be called long after the list was made, and more than once. */
  item(position: number): Json | undefined;
}

/** Builds a reply's `list`. Each item is rendered only when it is encoded, and is left out if it fails `test`. */
export function jsonList<T, J extends Json>(
  items: readonly T[],
  render: (item: T, position: number) => J | undefined,
  test?: (json: J) => boolean,
): JsonList {
  return {
    length: items.length,
    item(position) {
      const json = render(items[position] as T, position);
      return json === undefined || test?.(json) === false ? undefined : json;
    },
  };
}

export function itemsOf(list: JsonList): Json[] {
  return Array.from({ length: list.length }, (_, position) => list.item(position)).filter((json) => json !== undefined);
}

import { type Json, type JsonObject, stringifyJson } from './exact.js';

/** A JSON array whose items are created only as they are encoded, so that a long one can be encoded in pieces. */
export interface JsonList {
  readonly length: number;
  /** Returning undefined leaves the item out. It may be called long after the list was made, and more than once. */
  item(position: number): Json | undefined;
  /** The same item as compact JSON, for a list that has a faster way to that than encoding `item`. */
  text?(position: number): string | undefined;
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

/** As `jsonList`, where `textOf` gives what encoding the result of `render` would. An item that fails `passes` is never encoded. */
export function textList<T>(
  items: readonly T[],
  render: (item: T) => Json,
  textOf: (item: T) => string,
  passes: (item: T) => boolean = () => true,
): JsonList {
  const ifPassing =
    <R>(make: (item: T) => R) =>
    (position: number): R | undefined =>
      passes(items[position] as T) ? make(items[position] as T) : undefined;
  return { length: items.length, item: ifPassing(render), text: ifPassing(textOf) };
}

/** A list that is made of shorter ones. */
export interface JoinedList extends JsonList {
  readonly parts: readonly JsonList[];
}

/** Joins the lists that `View.mapInParts` returns. The text of one that was in the query's last answer is copied from there. */
export function joinedList(parts: readonly JsonList[]): JsonList {
  if (parts.length === 1 && parts[0]) return parts[0];
  // Items are mostly asked for in order, so the search goes on from the part of the last one.
  let [current, start] = [0, 0];
  const inPart = <R>(position: number, use: (part: JsonList, position: number) => R): R => {
    if (position < start) [current, start] = [0, 0];
    for (; position - start >= (parts[current] as JsonList).length; current++)
      start += (parts[current] as JsonList).length;
    return use(parts[current] as JsonList, position - start);
  };
  const joined: JoinedList = {
    parts,
    length: parts.reduce((sum, { length }) => sum + length, 0),
    item: (position) => inPart(position, (part, offset) => part.item(offset)),
    text: (position) => inPart(position, itemText),
  };
  return joined;
}

/** A list that is encoded as one field of an object, between its other fields. */
export interface ListInObject extends JsonList {
  readonly around: { readonly before: JsonObject; readonly field: string; readonly after: JsonObject };
}

export function insideObject(list: JsonList, before: JsonObject, field: string, after: JsonObject): ListInObject {
  return { ...list, around: { before, field, after } };
}

/** The text before the list's opening bracket, and after its closing one. */
export function textAround(list: JsonList | ListInObject, indent: string): [before: string, after: string] {
  if (!('around' in list)) return ['', ''];
  const { before, field, after } = list.around;
  const start = stringifyJson({ ...before, [field]: 0 }, indent).replace(/0\s*\}$/, '');
  return [start, stringifyJson({ ...before, [field]: 0, ...after }, indent).slice(start.length + 1)];
}

/** Undefined for an item that is left out. */
export function itemText(list: JsonList, position: number, indent = ''): string | undefined {
  if (list.text && !indent) return list.text(position);
  const json = list.item(position);
  return json === undefined ? undefined : stringifyJson(json, indent);
}

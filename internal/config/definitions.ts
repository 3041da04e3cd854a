// Services, checks and watches in configuration files. They are made into JSON, and read as their HTTP forms are.

import { errorAt, type Field, type Node } from '../lib/config/document.js';
import { itemsOf, type Setting } from '../lib/config/setting.js';
import { messageOf } from '../lib/errors.js';
import type { Json } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';

/** HCL writes a list of one block as the block alone. */
const LISTS = /^(checks|upstreams|paths|envoy_?extensions|(policy|role)_?defaults)$/i;
/** The keys inside these blocks are the user's own, and are left as written. */
const OPAQUE = /^(meta|header|config|arguments|tagged_?addresses)$/i;

/** A setting whose blocks, in all files, add up to a list. */
export function definitions<T>(shape: Shape<T>, jsonOf: (node: Node) => Json = definitionJson): Setting<T[]> {
  return (written, key) =>
    written.flatMap(itemsOf).map((node) => {
      try {
        return shape(jsonOf(node), key);
      } catch (error) {
        throw errorAt(node, messageOf(error));
      }
    });
}

export function definitionJson(node: Node, isOpaque = false): Json {
  if (node.kind === 'scalar') return node.value;
  return node.kind === 'list'
    ? node.items.map((item) => definitionJson(item, isOpaque))
    : objectJson(node.fields, isOpaque);
}

function objectJson(fields: readonly Field[], isOpaque: boolean): Json {
  const byKey = new Map<string, Node[]>();
  for (const { key, value } of fields) {
    const name = isOpaque ? key : key.toLowerCase();
    byKey.set(name, [...(byKey.get(name) ?? []), value]);
  }
  const several = isOpaque ? [] : (byKey.get('check') ?? []).flatMap(itemsOf);
  if (several.length > 1) byKey.set('checks', [...several, ...(byKey.get('checks') ?? [])]).delete('check');
  return Object.fromEntries([...byKey].map(([key, values]) => [key, valueJson(key, values, isOpaque)]));
}

function valueJson(key: string, values: readonly Node[], isOpaque: boolean): Json {
  const items = values.flatMap(itemsOf).filter((item) => item.kind !== 'scalar' || item.value !== null);
  if (!isOpaque && LISTS.test(key)) return items.map((item) => definitionJson(item));
  const isBlock = (isOpaque ? values : items).every(({ kind }) => kind === 'object') && items.length > 0;
  if (!isBlock) return definitionJson(values.at(-1) as Node, isOpaque);
  const merged = objectJson(
    items.flatMap((item) => (item.kind === 'object' ? item.fields : [])),
    isOpaque || OPAQUE.test(key),
  );
  // Over HTTP, a weight that is left out is 0.
  return key === 'weights' && !isOpaque ? { passing: 1, warning: 1, ...(merged as object) } : merged;
}

/**
 * For a config entry, whose own schema tells a list from a block: keys stay as written, and a repeated block is a list.
 */
export function entryJson(node: Node): Json {
  if (node.kind !== 'object') return node.kind === 'list' ? node.items.map(entryJson) : node.value;
  const under = (key: string): Json => {
    const values = node.fields.filter((field) => field.key === key).map(({ value }) => value);
    const isRepeatedBlock = values.length > 1 && values.every(({ kind }) => kind !== 'scalar');
    return isRepeatedBlock ? values.flatMap(itemsOf).map(entryJson) : entryJson(values.at(-1) as Node);
  };
  return Object.fromEntries([...new Set(node.fields.map(({ key }) => key))].map((key) => [key, under(key)]));
}

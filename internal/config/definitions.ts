// Services, checks and watches in configuration files. They are made into JSON, and read as their HTTP forms are.

import { errorAt, type Node } from '../lib/config/document.js';
import { itemsOf, type Setting } from '../lib/config/setting.js';
import { messageOf } from '../lib/errors.js';
import type { Json } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';

/** HCL writes a list of one block as the block alone. */
const LISTS = /^(checks|upstreams|paths|envoy_?extensions|(policy|role)_?defaults)$/i;
/** The keys inside these blocks are the user's own, and are left as written. */
const OPAQUE = /^(meta|header|config|arguments|params)$/i;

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

export function definitionJson(node: Node): Json {
  if (node.kind === 'scalar') return node.value;
  return node.kind === 'list' ? node.items.map(definitionJson) : blockJson([node]);
}

/** Merges the parts of one block. */
export function blockJson(parts: readonly Node[]): Json {
  const byKey = new Map<string, Node[]>();
  for (const { key, value } of parts.flatMap((part) => (part.kind === 'object' ? part.fields : []))) {
    const name = key.toLowerCase();
    byKey.set(name, [...(byKey.get(name) ?? []), value]);
  }
  const several = (byKey.get('check') ?? []).flatMap(itemsOf);
  if (several.length > 1) byKey.set('checks', [...several, ...(byKey.get('checks') ?? [])]).delete('check');
  return Object.fromEntries([...byKey].map(([key, values]) => [key, valueJson(key, values)]));
}

function valueJson(key: string, values: readonly Node[]): Json {
  const items = values.flatMap(itemsOf).filter((item) => item.kind !== 'scalar' || item.value !== null);
  if (LISTS.test(key)) return items.map(definitionJson);
  // An empty list may be one of blocks, and null is the empty value of every shape.
  if (items.length === 0) return null;
  if (!items.every(({ kind }) => kind === 'object')) return definitionJson(values.at(-1) as Node);
  if (OPAQUE.test(key)) return byLabel(items, opaqueJson);
  if (/^tagged_?addresses$/.test(key)) return byLabel(items, (values) => valueJson('', values));
  // Over HTTP, a weight that is left out is 0.
  return key === 'weights' ? { passing: 1, warning: 1, ...(blockJson(items) as object) } : blockJson(items);
}

/** Merges the parts of a block whose keys are the user's own. */
function byLabel(parts: readonly Node[], jsonOf: (values: readonly Node[]) => Json): Json {
  const byKey = new Map<string, Node[]>();
  for (const { key, value } of parts.flatMap((part) => (part.kind === 'object' ? part.fields : [])))
    byKey.set(key, [...(byKey.get(key) ?? []), value]);
  return Object.fromEntries([...byKey].map(([key, values]) => [key, jsonOf(values)]));
}

/** With no schema, a repeated block is one block, and so is a list of one object. A longer list stays a list. */
function opaqueJson(values: readonly Node[]): Json {
  const items = values.flatMap(itemsOf);
  if (items.length === values.length && items.every(({ kind }) => kind === 'object')) return byLabel(items, opaqueJson);
  const last = values.at(-1) as Node;
  return last.kind === 'list'
    ? last.items.map((item) => (item.kind === 'object' ? opaqueJson([item]) : entryJson(item)))
    : entryJson(last);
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

// HCL 1 has several spellings of a block: once, repeated, or as a list of objects. In JSON, tools write any of them.
import { isJsonArray, isJsonObject, type Json, type JsonObject } from './exact.js';
import type { Shape } from './shape.js';

/** The shape of a block, which then takes a list of objects as that block written in parts. */
export function inParts<T>(inner: Shape<T>, keys: 'fields' | 'names' = 'fields'): Shape<T> {
  return (value, path) => inner(mergedBlock(value, keys), path);
}

/**
 * Makes one object of a block's parts. Inner blocks with one key are gathered in a list, for the shape of that key to
 * merge or to keep. Keys that are 'fields' match in any letter case and in snake_case, and 'names' match exactly.
 */
function mergedBlock(value: Json | undefined, keys: 'fields' | 'names'): Json | undefined {
  const parts = partsOf(value);
  if (!parts) return value;
  const merged = new Map<string, [key: string, value: Json | undefined]>();
  for (const [key, next] of parts.flatMap((part) => Object.entries(part))) {
    const id = keys === 'names' ? key : key.replaceAll('_', '').toLowerCase();
    const [before, after] = [partsOf(merged.get(id)?.[1]), partsOf(next)];
    merged.set(id, [key, before && after ? [...before, ...after] : next]);
  }
  return Object.fromEntries(merged.values());
}

/**
 * For settings that have no schema to tell a block from a list. As in Consul, a list of one object is that object, and
 * a longer list stays a list, for its reader to merge. The top level is always one block.
 */
export function opaqueBlock(value: Json | undefined): Json | undefined {
  const block = mergedBlock(value, 'names');
  if (!isJsonObject(block)) return block;
  return Object.fromEntries(Object.entries(block).map(([key, each]) => [key, opaqueValue(each)]));
}

function opaqueValue(value: Json | undefined): Json | undefined {
  const parts = partsOf(value);
  if (!parts?.length) return value;
  return parts.length === 1 ? opaqueBlock(parts) : parts.map((part) => opaqueBlock(part) ?? null);
}

function partsOf(value: Json | undefined): readonly JsonObject[] | undefined {
  if (isJsonArray(value)) return value.every(isJsonObject) ? value : undefined;
  return isJsonObject(value) ? [value] : undefined;
}

import { sameData } from '../collections/plain-data.js';
import { isJsonObject, type Json, type JsonObject } from './exact.js';

/** Applies a JSON merge patch (RFC 7386). It changes neither argument. */
export function mergePatch(target: Json | undefined, patch: Json): Json {
  if (!isJsonObject(patch)) return patch;
  const merged = new Map(isJsonObject(target) ? Object.entries(target) : []);
  for (const [name, value] of Object.entries(patch)) {
    if (value === null) merged.delete(name);
    else if (value !== undefined) merged.set(name, mergePatch(merged.get(name), value));
  }
  return Object.fromEntries(merged);
}

/** The value at a path of property names, if there is one. */
export function valueAt(json: Json | undefined, path: readonly string[]): Json | undefined {
  return path.reduce((at, name) => (isJsonObject(at) && Object.hasOwn(at, name) ? at[name] : undefined), json);
}

/** The merge patch that turns one object into the other. */
export function mergePatchBetween(before: JsonObject, after: JsonObject): JsonObject {
  const names = new Set([...Object.keys(before), ...Object.keys(after)]);
  const changes = [...names].flatMap((name) => {
    const [old = null, next = null] = [valueAt(before, [name]), valueAt(after, [name])];
    if (sameData(old, next)) return [];
    if (!isJsonObject(old) || !isJsonObject(next)) return [[name, next]];
    const inner = mergePatchBetween(old, next);
    return Object.keys(inner).length > 0 ? [[name, inner]] : [];
  });
  return Object.fromEntries(changes);
}

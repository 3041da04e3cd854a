import { isJsonArray, isJsonObject, type Json, type JsonObject } from './exact.js';

/** These of an object's fields. Those that are empty are left out at any depth, since versions of Consul differ in which they show. */
export function only(object: JsonObject, names: string): JsonObject {
  return withoutZeros(Object.fromEntries(names.split(' ').map((name) => [name, object[name]])));
}

/** The keys in these are the user's own, and an empty value there means something. */
const OPAQUE = /^(Meta|NodeMeta|ServiceMeta|LegacyMeta|Config|Header|Add|Set|Limits)$/;

export function withoutZeros(object: JsonObject): JsonObject {
  const tidied = (value: Json | undefined): Json | undefined => {
    if (isJsonArray(value)) return value.map((item) => tidied(item) ?? null);
    return isJsonObject(value) ? withoutZeros(value) : value;
  };
  // A subset with no settings is a subset still.
  const eachTidied = (value: Json | undefined): Json =>
    Object.fromEntries(Object.entries(value ?? {}).map(([name, each]) => [name, tidied(each)]));
  const entries = Object.entries(object).map(
    ([name, value]) =>
      [name, OPAQUE.test(name) ? value : name === 'Subsets' ? eachTidied(value) : tidied(value)] as const,
  );
  return Object.fromEntries(
    entries.filter(([, value]) => value && !(typeof value === 'object' && Object.keys(value).length === 0)),
  );
}

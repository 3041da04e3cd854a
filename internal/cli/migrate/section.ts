import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';

const AT_ONCE = 16;

/** One thing to copy. */
export interface Item {
  /** What is compared, and written. It is the same on both sides once it has been copied. */
  readonly content: JsonObject;
  /** What is compared, if that is less than `content`. */
  readonly compared?: JsonObject;
  /** Its ID on its own side, if that is not its key. */
  readonly id?: string;
  /** Why it is not copied, if it is not. */
  readonly skipped?: string | undefined;
  /** Why it cannot be copied, though it should be. */
  readonly fault?: string | undefined;
  /** It belongs to an agent, so it is not copied, counted or deleted. */
  readonly isOfAgent?: boolean;
}

/** One kind of object to copy. It is read in the same way from Consul and from Praetor. */
export interface Section {
  readonly name: string;
  /** It is not in any namespace. */
  readonly isGlobal?: boolean;
  /** Its items may refer to each other, or take each other's names, so those that fail are tried again while any succeeds. */
  readonly hasOrder?: boolean;
  /** The lists whose indexes rise when it changes. Only such a section can be followed. */
  readonly lists?: readonly string[];
  /** Says what in the source is not copied, though a user might expect it to be. */
  leftOut?(api: HttpApi): Promise<string[]>;
  /** By keys, which are shown, and so hold no secret. */
  read(api: HttpApi): Promise<Map<string, Item>>;
  write(api: HttpApi, item: Item, existing: Item | undefined): Promise<unknown>;
  remove(api: HttpApi, item: Item, key: string): Promise<unknown>;
  /** Whether this item controls access, so that leaving it in the target is unsafe. */
  governsAccess?(key: string): boolean;
}

export function put(api: HttpApi, path: string, body: JsonObject, create = false): Promise<unknown> {
  return api.call('PUT', path, { create }, stringifyJson(body));
}

export async function objectsAt(api: HttpApi, path: string): Promise<JsonObject[]> {
  return objectsIn(await api.call('GET', path));
}

export function objectsIn(json: Json | undefined): JsonObject[] {
  return (isJsonArray(json) ? json : Object.values(isJsonObject(json) ? json : {})).filter(isJsonObject);
}

/** Nothing if it has gone since it was listed. */
export async function objectAt(api: HttpApi, path: string): Promise<JsonObject | undefined> {
  try {
    const json = await api.call('GET', path);
    return isJsonObject(json) ? json : undefined;
  } catch (error) {
    if (error instanceof HttpStatusError && (error.status === 404 || error.message.includes('ACL not found')))
      return undefined;
    throw error;
  }
}

/** Runs a task on each item, with limited concurrency. */
export async function forEach<T>(items: Iterable<T>, task: (item: T) => Promise<unknown>): Promise<void> {
  const queue = [...items].values();
  const work = async (): Promise<void> => {
    for (const item of queue) await task(item);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
}

/**
 * Matches each item with its counterpart in the target: the one with the same ID, or else an unmatched one with the
 * same key.
 */
export function counterparts(all: Map<string, Item>, held: Map<string, Item>): Map<string, Item> {
  const heldById = new Map([...held.values()].map((item) => [item.id, item]));
  const ids = new Set([...all.values()].flatMap(({ id }) => id ?? []));
  const pairs = [...all].flatMap(([key, { id }]) => {
    const named = held.get(key);
    const found = (id && heldById.get(id)) || (named && !ids.has(named.id ?? '') && named);
    return found ? [[key, found] as const] : [];
  });
  return new Map(pairs);
}

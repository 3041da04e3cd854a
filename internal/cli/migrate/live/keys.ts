// Finds the keys that have changed in Consul since an index, without reading the others' values.
//
// Consul has no log of changes, but a list of the names under a prefix has the index of the last change there. So the
// names are split into prefixes of similar size, and only those with a higher index are read.
import { randomUUID } from 'node:crypto';
import type { HttpApi } from '../../../lib/http/http-api.js';
import { isJsonArray, type JsonObject } from '../../../lib/json/exact.js';
import { forEach, objectsIn } from '../section.js';
import { indexAt } from './object-bridge.js';

const BUCKET_KEYS = 2000;
/** Consul redirects or refuses a path with such a part. */
const UNSAFE_PREFIX = /(^|\/)(\/|\.\.?(\/|$))|[^ -~]/;

interface Bucket {
  readonly prefix: string;
  /** It is one key, whose name is also the start of others. */
  readonly isExact?: boolean;
}

/** The index of the last change to any key. Consul gives it for a key that does not exist. */
export function keysIndex(consul: HttpApi): Promise<number> {
  return indexAt(consul, `/v1/kv/${randomUUID()}`);
}

export async function keyNames(consul: HttpApi): Promise<string[]> {
  const names = await consul.call('GET', '/v1/kv/', { keys: true });
  return isJsonArray(names) ? names.map(String) : [];
}

/** Prefixes that together cover each of these names once. */
export function bucketsOf(names: readonly string[], prefix = ''): Bucket[] {
  if (names.length <= BUCKET_KEYS) return names.length > 0 ? [{ prefix }] : [];
  const groups = new Map<string, string[]>();
  for (const name of names) {
    const start = name.slice(0, prefix.length + 1);
    if (!groups.get(start)?.push(name)) groups.set(start, [name]);
  }
  if ([...groups.keys()].some((start) => UNSAFE_PREFIX.test(start))) return [{ prefix }];
  return [...groups].flatMap(([start, group]) =>
    start === prefix ? { prefix, isExact: true } : bucketsOf(group, start),
  );
}

/** Passes on the entries under these names that were written after an index, some at a time. */
export async function readChanges(
  consul: HttpApi,
  names: readonly string[],
  since: number,
  take: (entries: JsonObject[]) => unknown,
): Promise<void> {
  await forEach(bucketsOf(names), async ({ prefix, isExact }) => {
    const path = `/v1/kv/${prefix}`;
    if (since > 0 && !isExact && (await indexAt(consul, path, { keys: '', separator: '/' })) <= since) return;
    const entries = objectsIn(await consul.call('GET', path, { recurse: !isExact }));
    await take(entries.filter(({ ModifyIndex }) => Number(ModifyIndex) > since));
  });
}

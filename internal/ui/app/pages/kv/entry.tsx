import type { VNode } from 'preact';
import { call, path } from '../../api.js';
import { Link } from '../../parts/page.js';
import { bytesOf, type Editable } from '../../value.js';

export interface Entry {
  readonly Value: string | null;
  readonly Flags: number | bigint;
  readonly ModifyIndex: number;
  readonly Session?: string;
  readonly ExpirationTime?: string;
}

export interface Change extends Editable {
  readonly flags: string;
  readonly ttl: string;
  /** The ModifyIndex that it was made against, or 0 for a new key. */
  readonly base: number;
}

/** Resolves to its index. Rejects if the key is no longer as the change found it. */
export async function store(key: string, change: Change): Promise<number> {
  const fields = { cas: change.base, flags: change.flags || undefined, ttl: change.ttl || undefined };
  const { value: isDone, headers } = await call<boolean>('PUT', path`/v1/kv/${key}`, { fields, body: bytesOf(change) });
  if (!isDone) throw new Error(`Not saved: ${change.base ? 'someone else has changed this key' : 'this key exists'}.`);
  return Number(headers.get('X-Consul-Index'));
}

/** The links to the folders above a key or a prefix. */
export function trailOf(name: string): VNode[] {
  const ends = [...name.slice(0, -1).matchAll(/\//g)].map(({ index }) => index + 1);
  return [0, ...ends].map((end, position) => (
    <Link key={end} page="kv" fields={{ prefix: name.slice(0, end) || undefined }}>
      {end === 0 ? 'Key/value' : name.slice(ends[position - 2] ?? 0, end - 1) || '(empty)'}
    </Link>
  ));
}

import type { VNode } from 'preact';
import { ApiError, call, path } from '../../api.js';
import { faultAt } from '../../parts/field.js';
import { Link } from '../../parts/page.js';
import type { Values } from '../../session.js';
import { bytesOf, type Encoding, editable } from '../../value.js';

export interface Entry {
  readonly Value: string | null;
  readonly Flags: number | bigint;
  readonly ModifyIndex: number;
  readonly Session?: string;
  readonly ExpirationTime?: string;
}

export function valuesOf(entry: Entry | undefined): Values {
  const { text, encoding } = editable(entry?.Value);
  return {
    Value: text,
    Encoding: encoding,
    Flags: String(entry?.Flags || ''),
    Expiry: entry?.ExpirationTime ?? '',
    Lock: entry?.Session ?? '',
  };
}

/** Resolves to its index. Without a time to live, the key expires when it would have. */
export async function store(key: string, values: Values, cas: number): Promise<number> {
  const [flags, ttl] = [values.Flags?.trim(), values['Time to live']?.trim()];
  if (flags && !/^\d+$/.test(flags)) throw faultAt('Flags', 'flags are a whole number');
  if (cas === 0 && values.Expiry && !ttl)
    throw faultAt('Time to live', 'the key had a time to live: give it one again, or "none"');
  const fields = {
    cas,
    flags: flags || undefined,
    ttl: ttl === 'none' ? undefined : ttl || (values.Expiry ? 'keep' : undefined),
  };
  const body = bytesOf({ text: values.Value ?? '', encoding: values.Encoding as Encoding });
  const { value: isDone, headers } = await call<boolean>('PUT', path`/v1/kv/${key}`, { fields, body });
  if (!isDone) throw new ApiError(409, cas ? 'someone else has changed this key' : 'this key exists already');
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

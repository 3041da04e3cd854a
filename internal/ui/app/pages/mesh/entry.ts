// Writes of config entries, which intentions are too.
import { type JsonObject, stringifyJson } from '../../../../lib/json/exact.js';
import { pinnedScope } from '../../address.js';
import { ApiError, call, path } from '../../api.js';
import { casInPrimary } from '../../primary.js';

export type Entry = JsonObject & { readonly Kind: string; readonly Name?: string; readonly ModifyIndex?: number };

export const pathOfEntry = (kind: string, name: string): string => path`/v1/config/${kind}/${name}`;

/** Resolves to its index. `stored` is the entry that the user has seen. */
export async function saveEntry(
  entry: Entry & { Name: string },
  stored: Entry | undefined,
  cas: number,
): Promise<number> {
  const [target, fields] = [pathOfEntry(entry.Kind, entry.Name), pinnedScope()];
  const { value: isDone } = await call<boolean>('PUT', '/v1/config', {
    fields: { cas: await casInPrimary(target, stored, cas) },
    body: stringifyJson(entry),
  });
  if (!isDone) throw new ApiError(409, 'it has been changed');
  // The write's answer has no index. The save has succeeded even if this read fails.
  const saved = await call<Entry>('GET', target, { fields }).catch(() => undefined);
  return saved?.value?.ModifyIndex ?? cas;
}

export async function deleteEntry(stored: Entry, name: string): Promise<void> {
  const target = pathOfEntry(stored.Kind, name);
  const { value: isDone } = await call<boolean>('DELETE', target, {
    fields: { cas: await casInPrimary(target, stored, stored.ModifyIndex ?? 0) },
  });
  if (!isDone) throw new ApiError(409, 'it has been changed');
}

/** A warning, if a change here would be undone. */
export function ownerOf(entry: Entry | undefined): string | undefined {
  const isSynced = (entry?.Meta as JsonObject | undefined)?.['external-source'] === 'kubernetes';
  return isSynced ? 'This comes from Kubernetes, which puts back any change that is made here.' : undefined;
}

import type { CutOver } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { quote } from '../../../lib/errors.js';
import type { HttpApi } from '../../../lib/http/http-api.js';
import { objectsAt } from '../section.js';
import { keyNames, keysIndex, readChanges } from './keys.js';
import { indexAt } from './object-bridge.js';
import { ROOTS_PATH } from './trust.js';

/** The last look at the keys of each cut-over, which holds for as long as their index stays. */
const found = new Map<number, { readonly index: number; readonly lines: string[] }>();

/** What programs have written to Consul since the cut-over. */
export async function strayWrites(consul: HttpApi, cutOver: CutOver, lists: readonly string[]): Promise<string[]> {
  const index = await keysIndex(consul);
  if (found.get(cutOver.time)?.index !== index)
    found.set(cutOver.time, { index, lines: index > cutOver.keysIndex ? await changedKeys(consul, cutOver) : [] });
  const lines = [...(found.get(cutOver.time)?.lines ?? [])];
  for (const path of lists) {
    if (path === ROOTS_PATH || (await indexAt(consul, path)) <= cutOver.index) continue;
    // Consul also raises the index when it deletes an expired token, so only items that were written count.
    const isEntries = path.startsWith('/v1/config/');
    if (isEntries || (await objectsAt(consul, path)).some(({ ModifyIndex }) => Number(ModifyIndex) > cutOver.index))
      lines.push(`Written to Consul since the cut-over: ${isEntries ? 'a config entry' : `an item of ${path}`}`);
  }
  return lines;
}

/** Consul ends the sessions that are now renewed in Praetor, and so releases or deletes their keys by itself. */
async function changedKeys(consul: HttpApi, { keysIndex: index, keys, lockedKeys }: CutOver): Promise<string[]> {
  const [names, wereLocked] = [await keyNames(consul), new Set(lockedKeys)];
  const lines: string[] = [];
  let lasting = names.filter((name) => !wereLocked.has(name)).length;
  await readChanges(consul, names, index, (entries) => {
    for (const { Key, Session, CreateIndex } of entries) {
      const [key, isNew] = [String(Key), Number(CreateIndex) > index];
      if (isNew && !wereLocked.has(key)) lasting--;
      if (isNew || Session || !wereLocked.has(key))
        lines.push(`Written to Consul since the cut-over: the key ${quote(key)}`);
    }
  });
  const deleted = keys - wereLocked.size - lasting;
  return [...lines.sort(), ...(deleted > 0 ? [`Deleted from Consul since the cut-over: ${deleted} of its keys`] : [])];
}

import { invalid, orInvalid, quote } from '../../lib/errors.js';
import type { RowWrite, StoredTransaction } from '../backend.js';
import { fromRowKey, indexEntriesOf, indexKeyOf, indexKeysOf, isResourceRow, parseRowKey } from '../index-keys.js';
import { headRow } from '../load.js';
import type { Quota } from '../quota.js';
import type { Layouts, Resource } from '../resource.js';
import { decodeResource, encodeResource } from '../rows.js';
import { bytesOfIndexKey } from '../size.js';
import { State } from '../state.js';
import { EVERY_FAMILY } from '../tombstones.js';
import { readSnapshot } from './file.js';

/**
 * Checks a snapshot file, and builds the transaction that puts it in place of the present state.
 * No index falls: whatever the snapshot dates at or before the present index is dated at the restore instead.
 */
export async function restoringTransaction(
  file: Uint8Array,
  { index: current, bytes: presentBytes }: State,
  layouts: Layouts,
  quota: Quota,
): Promise<StoredTransaction> {
  const restored = State.empty();
  const writes: RowWrite[] = [];
  const indexAfter = (snapshot: number): number => Math.max(current, snapshot) + 1;
  let previous = '';
  const info = await readSnapshot([file], (rows, { index: taken }) => {
    for (const row of rows) {
      const indexKey = fromRowKey(row.key);
      if (!isResourceRow(row.key) || indexKey <= previous || indexKeyOf(parseRowKey(row.key)) !== indexKey)
        throw invalid(`the snapshot's row ${quote(row.key)} is out of place`);
      // Every server will decode and index it, and none may find then that it cannot.
      const { stored, indexKeys } = orInvalid(`the snapshot's row ${quote(row.key)} does not fit its type`, () => {
        const resource = decodeResource(row, layouts);
        return { stored: resource, indexKeys: indexKeysOf(resource, indexEntriesOf(resource, layouts), indexKey) };
      });
      if (
        ![stored.version, stored.createIndex, stored.modifyIndex].every(isIndex) ||
        stored.modifyIndex > stored.version
      )
        throw invalid(`the snapshot's row ${quote(row.key)} has no valid index`);
      const keepsDates = stored.modifyIndex > current && stored.version <= taken;
      const resource: Resource = keepsDates
        ? stored
        : { ...stored, version: indexAfter(taken), modifyIndex: indexAfter(taken) };
      writes.push({ key: row.key, value: encodeResource(resource, layouts) });
      restored.count(undefined, resource);
      previous = indexKey;
      for (const each of indexKeys) restored.bytes += bytesOfIndexKey(each);
      // A small file can unpack to any size, so this does not wait for its end.
      quota.admitSnapshot(restored.bytes, presentBytes);
    }
  });
  if (!isIndex(info.index)) throw invalid('the snapshot has no valid index');
  restored.index = indexAfter(info.index);
  restored.tombstones.floors = new Map([[EVERY_FAMILY, restored.index]]);
  writes.push(headRow(restored));
  return { index: restored.index, writes, replaces: true };
}

/** It leaves room for all the writes to come, each of which needs an exact index. */
function isIndex(value: number): boolean {
  return Number.isInteger(value) && value >= 0 && value < 2 ** 52;
}

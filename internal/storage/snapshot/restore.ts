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
 * Checks a snapshot file, and builds the transaction that replaces the present state with it. No index may decrease, so
 * every index in the snapshot that is not above the present one is set to the index of the restore.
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
      // Every server will decode and index this row after the commit, when it is too late to refuse it.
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
      // A small file can unpack to any size, so the quota is checked while the file is being read.
      quota.admitSnapshot(restored.bytes, presentBytes);
    }
  });
  if (!isIndex(info.index)) throw invalid('the snapshot has no valid index');
  restored.index = indexAfter(info.index);
  restored.tombstones.floors = new Map([[EVERY_FAMILY, restored.index]]);
  writes.push(headRow(restored));
  return { index: restored.index, writes, replaces: true };
}

/** The bound leaves room for future writes, whose indexes must stay safe integers. */
function isIndex(value: number): boolean {
  return Number.isInteger(value) && value >= 0 && value < 2 ** 52;
}

// A shared store can go back in time, as after a restore of the store itself or a failover to a replica that was behind.
// The lost writes stay lost. But clients have seen their indexes, so the older state must never be served as it is.
import { Pacer } from '../lib/async/pacer.js';
import type { Batch, RowWrite } from './backend.js';
import { ALL_RESOURCES, toRowKey } from './index-keys.js';
import { headRow } from './load.js';
import type { Layouts, Resource } from './resource.js';
import { encodeResource } from './rows.js';
import { State } from './state.js';
import { EVERY_FAMILY } from './tombstones.js';

/** Other servers may have given out indexes that this one never saw. No cluster makes this many in the time that takes. */
const UNSEEN_INDEXES = 1_000_000;
const STEP = 256;

/**
 * Whether a client that has read `earlier` could see `loaded` go back. Comparing the two indexes is not enough, since the
 * store may have been written to after it went back.
 */
export async function goesBack(earlier: State, loaded: State): Promise<boolean> {
  if (loaded.index < earlier.index) return true;
  const deletedAt = (indexKey: string): number => loaded.tombstones.latestIn({ indexKey, exact: true });
  for await (const [indexKey, known] of resourcesIn(earlier))
    if ((loaded.get(indexKey)?.version ?? deletedAt(indexKey)) < known.version) return true;
  // What was last written before `earlier` must be in it, and be the same.
  for await (const [indexKey, { version, generation }] of resourcesIn(loaded)) {
    const known = earlier.get(indexKey);
    if (version <= earlier.index && (known?.version !== version || known.generation !== generation)) return true;
  }
  return false;
}

/** The batch that stores the same resources again, at an index above all that may have been seen. */
export async function reindexing(state: State, highestSeen: number, layouts: Layouts): Promise<Batch> {
  const renewed = State.empty();
  const index = Math.max(state.index, highestSeen) + UNSEEN_INDEXES;
  const writes: RowWrite[] = [];
  for await (const [indexKey, stored] of resourcesIn(state)) {
    const resource = { ...stored, version: index, modifyIndex: index };
    writes.push({ key: toRowKey(indexKey), value: encodeResource(resource, layouts) });
    renewed.count(undefined, resource);
  }
  renewed.index = index;
  renewed.tombstones.floors = new Map([[EVERY_FAMILY, index]]);
  return [{ index, writes: [...writes, headRow(renewed)], replaces: true }];
}

async function* resourcesIn(state: State): AsyncGenerator<readonly [indexKey: string, resource: Resource]> {
  const pacer = new Pacer();
  for (let after: string | undefined; ; ) {
    const page: [string, Resource][] = [];
    state.scan(ALL_RESOURCES, after, (resource, indexKey) => page.push([indexKey, resource]) < STEP);
    for (const each of page) {
      if (pacer.due()) await pacer.pause();
      yield each;
    }
    after = page[STEP - 1]?.[0];
    if (after === undefined) return;
  }
}

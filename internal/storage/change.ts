import { sameData } from '../lib/collections/plain-data.js';
import { indexEntriesOf, indexKeysOf } from './index-keys.js';
import type { Layouts, Resource } from './resource.js';

/** The change to the resource at one key. If `before` and `after` have different uids, it was deleted and recreated. */
export interface Change {
  readonly indexKey: string;
  readonly before: Resource | undefined;
  readonly after: Resource | undefined;
  /** The index keys of `after`. */
  readonly occupied: readonly string[];
  /** The index keys that `before` had and `after` does not have. */
  readonly vacated: readonly string[];
}

/** The net effect of one command. */
export interface Commit {
  readonly index: number;
  readonly changes: readonly Change[];
  /** The types whose queries on prefixes and missing names report at least this commit's index from now on. */
  readonly raisedFloors?: readonly string[] | undefined;
}

const NOWHERE: readonly string[] = [];

export function describeChange(
  indexKey: string,
  before: Resource | undefined,
  after: Resource | undefined,
  layouts: Layouts,
): Change {
  const entries = after ? indexEntriesOf(after, layouts) : [];
  const occupied = after ? indexKeysOf(after, entries, indexKey) : NOWHERE;
  if (!before) return { indexKey, before, after, occupied, vacated: NOWHERE };
  const formerEntries = indexEntriesOf(before, layouts);
  // The most common change by far: a resource is updated, and its index keys stay the same.
  if (after && after.owner === before.owner && sameData(entries, formerEntries))
    return { indexKey, before, after, occupied, vacated: NOWHERE };
  const kept = new Set(occupied);
  const vacated = indexKeysOf(before, formerEntries, indexKey).filter((each) => !kept.has(each));
  return { indexKey, before, after, occupied, vacated };
}

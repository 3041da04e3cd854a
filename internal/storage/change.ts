import { positionsOf } from './positions.js';
import type { Layouts, Resource } from './resource.js';

/** What became of the resource at one key. If the two have different uids, it was deleted and made anew. */
export interface Change {
  readonly position: string;
  readonly before: Resource | undefined;
  readonly after: Resource | undefined;
  /** The positions of `after`. */
  readonly occupied: readonly string[];
  /** The positions of `before` that `after` does not have. */
  readonly vacated: readonly string[];
}

/** The net effect of one command. */
export interface Commit {
  readonly index: number;
  readonly changes: readonly Change[];
}

const NOWHERE: readonly string[] = [];

export function describeChange(
  position: string,
  before: Resource | undefined,
  after: Resource | undefined,
  layouts: Layouts,
): Change {
  const occupied = after ? positionsOf(after, layouts, position) : NOWHERE;
  const former = before ? positionsOf(before, layouts, position) : NOWHERE;
  // The commonest change by far: a resource with no index and no owner is written again.
  if (after && former.length <= 1) return { position, before, after, occupied, vacated: NOWHERE };
  const kept = new Set(occupied);
  return { position, before, after, occupied, vacated: former.filter((each) => !kept.has(each)) };
}

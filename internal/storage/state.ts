import { type OrderedMap, orderedMap, scan } from '../lib/collections/ordered-map.js';
import type { RowWrite } from './backend.js';
import type { Change, Commit } from './change.js';
import type { Resource } from './resource.js';
import { bytesOfIndexKey, bytesOfResource } from './size.js';
import { Tombstones } from './tombstones.js';

/** An empty store's index. The first commit gets the next one, so that it wakes a query parked on this. */
export const FIRST_INDEX = 1;

/** Every resource at every one of its positions, as of one index. */
export class State {
  /** One write looks its resource up several times: to authorize, to compare, to admit and to replace it. */
  #lastRead: { readonly indexKey: string; readonly resource: Resource | undefined } | undefined;

  private constructor(
    private entries: OrderedMap<Resource>,
    readonly tombstones: Tombstones,
    public index: number,
    /** These two are a check on what a backend hands back. */
    public resources: number,
    public versionSum: number,
    /** About how much memory the resources and their positions take. */
    public bytes: number,
  ) {}

  static empty(): State {
    return new State(orderedMap(), Tombstones.empty(), FIRST_INDEX, 0, 0, 0);
  }

  /** Takes constant time: the two share their trees until one of them changes. */
  clone(): State {
    const { entries, tombstones, index, resources, versionSum, bytes } = this;
    return new State(entries.clone(), tombstones.clone(), index, resources, versionSum, bytes);
  }

  /** Takes back every `swap` since it was cloned from `original`. */
  revertTo(original: State): void {
    this.#lastRead = undefined;
    this.entries = original.entries.clone();
    [this.resources, this.versionSum, this.bytes] = [original.resources, original.versionSum, original.bytes];
  }

  get(indexKey: string): Resource | undefined {
    if (this.#lastRead?.indexKey !== indexKey) this.#lastRead = { indexKey, resource: this.entries.get(indexKey) };
    return this.#lastRead.resource;
  }

  /** Visits a prefix in order, above `after`, until `visit` returns false. It must not change the state. */
  scan(prefix: string, after: string | undefined, visit: (resource: Resource, indexKey: string) => boolean): void {
    scan(this.entries, prefix, after, visit);
  }

  swap({ before, after, occupied, vacated }: Change): void {
    this.#lastRead = undefined;
    for (const indexKey of vacated) if (this.entries.delete(indexKey)) this.bytes -= bytesOfIndexKey(indexKey);
    if (after)
      for (const indexKey of occupied) if (this.entries.set(indexKey, after)) this.bytes += bytesOfIndexKey(indexKey);
    this.count(before, after);
  }

  count(before: Resource | undefined, after: Resource | undefined): void {
    this.bytes += (after ? bytesOfResource(after) : 0) - (before ? bytesOfResource(before) : 0);
    this.resources += (after ? 1 : 0) - (before ? 1 : 0);
    this.versionSum = (this.versionSum + ((after?.version ?? 0) >>> 0) - ((before?.version ?? 0) >>> 0)) >>> 0;
  }

  /** Ends a commit whose changes have been swapped in. Adds the rows that its tombstones need to `writes`. */
  seal(commit: Commit, writes?: RowWrite[]): void {
    this.index = commit.index;
    this.tombstones.record(commit, writes);
  }
}

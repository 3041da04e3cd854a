import type { Steps } from '../lib/async/steps.js';
import { type OrderedMap, orderedMap, scan } from '../lib/collections/ordered-map.js';
import type { RowWrite } from './backend.js';
import type { Change, Commit } from './change.js';
import type { Resource } from './resource.js';
import { bytesOfIndexKey, bytesOfResource } from './size.js';
import { Tombstones } from './tombstones.js';

/** The index of an empty store. The first commit gets the next index, which wakes queries that wait on this one. */
export const FIRST_INDEX = 1;

/** All resources, under all their index keys, at one index. */
export class State {
  /** A one-entry cache. A write looks its resource up several times: to authorize, compare, admit and replace it. */
  #lastRead: { readonly indexKey: string; readonly resource: Resource | undefined } | undefined;

  private constructor(
    private entries: OrderedMap<Resource>,
    public tombstones: Tombstones,
    public index: number,
    /** This count and `versionSum` let a load check that the backend returned every row. */
    public resources: number,
    public versionSum: number,
    /** An estimate of the memory that the resources and their index keys use. */
    public bytes: number,
    private countsByType: Map<string, number>,
  ) {}

  static empty(): State {
    return new State(orderedMap(), Tombstones.empty(), FIRST_INDEX, 0, 0, 0, new Map());
  }

  /** Takes constant time, because the trees are copy-on-write. */
  clone(): State {
    const { entries, tombstones, index, resources, versionSum, bytes } = this;
    return new State(
      entries.clone(),
      tombstones.clone(),
      index,
      resources,
      versionSum,
      bytes,
      new Map(this.countsByType),
    );
  }

  /** Reverts every `swap` since this state was cloned from `original`. */
  revertTo(original: State): void {
    this.#lastRead = undefined;
    this.entries = original.entries.clone();
    [this.resources, this.versionSum, this.bytes] = [original.resources, original.versionSum, original.bytes];
    this.countsByType = new Map(original.countsByType);
  }

  /** Lets go of everything, for a clone that is no longer read but is still referred to. */
  clear(): void {
    this.revertTo(State.empty());
    this.tombstones = Tombstones.empty();
  }

  /** How many resources a type has, in all namespaces. */
  countOf(type: string): number {
    return this.countsByType.get(type) ?? 0;
  }

  get(indexKey: string): Resource | undefined {
    if (this.#lastRead?.indexKey !== indexKey) this.#lastRead = { indexKey, resource: this.entries.get(indexKey) };
    return this.#lastRead.resource;
  }

  /**
   * Visits the keys with a prefix in order, starting after `after`, until `visit` returns false. `visit` must not
   * change the state.
   */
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
    const type = before && after ? undefined : (before ?? after)?.id.type;
    if (type) this.countsByType.set(type, this.countOf(type) + (after ? 1 : -1));
    this.versionSum = (this.versionSum + ((after?.version ?? 0) >>> 0) - ((before?.version ?? 0) >>> 0)) >>> 0;
  }

  /** Finishes a commit whose changes have been applied by `swap`. Adds the rows for its tombstones to `writes`. */
  sealing(commit: Commit, writes?: RowWrite[]): Steps {
    this.index = commit.index;
    return this.tombstones.recording(commit, writes);
  }
}

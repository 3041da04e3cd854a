import { create, toBinary } from '@bufbuild/protobuf';
import { TombstonesSchema } from '../../gen/praetor/storage/v1/storage_pb.js';
import { atOnce, type Steps, visiting } from '../lib/async/steps.js';
import { type OrderedMap, orderedMap, scan } from '../lib/collections/ordered-map.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import type { Row, RowWrite } from './backend.js';
import type { Change, Commit } from './change.js';
import { familyOf, fromRowKey, type Span, toRowKey } from './index-keys.js';

/**
 * When one family has more than this many, the older half is dropped. Dropping half at once keeps floor changes rare.
 */
export const MAX_TOMBSTONES = 20_000;
/** A longer index key counts as several tombstones, which also limits their size in bytes. */
const TOMBSTONE_LENGTH = 512;
const KEYS_PER_STEP = 64;

/** The delete of a row that never exists tells the other servers to raise a floor. The head row stores the floors. */
const FLOOR_ROW = 'f ';

/** The floor of all families. A restore raises it, because a restore may have deleted anything. */
export const EVERY_FAMILY = '*';

/**
 * Records the index at which each index key was deleted, so that a query's index rises on a delete. When tombstones are
 * dropped, the highest dropped index becomes their family's floor: the minimum index that its queries report.
 * Tombstones and floors are stored, and depend only on the commits, so every server gives a query the same index.
 */
export class Tombstones {
  private constructor(
    private readonly vacatedAt: OrderedMap<number>,
    /** Maps "t FAMILY INDEX" to the index keys that the commit at INDEX deleted. */
    private readonly log: OrderedMap<readonly string[]>,
    private readonly counts: Map<string, number>,
    /** Replaced by a new map whenever a floor rises, so that a change can be detected by identity. */
    public floors: ReadonlyMap<string, number>,
  ) {}

  static empty(): Tombstones {
    return new Tombstones(orderedMap(), orderedMap(), new Map(), new Map());
  }

  clone(): Tombstones {
    return new Tombstones(this.vacatedAt.clone(), this.log.clone(), new Map(this.counts), this.floors);
  }

  /** The index of the last delete in a span, or the floor if that is higher. */
  latestIn({ indexKey, exact }: Span): number {
    let latest = Math.max(this.floors.get(familyOf(indexKey)) ?? 0, this.floors.get(EVERY_FAMILY) ?? 0);
    if (exact) return Math.max(latest, this.vacatedAt.get(indexKey) ?? 0);
    scan(this.vacatedAt, indexKey, undefined, (index) => {
      latest = Math.max(latest, index);
      return true;
    });
    return latest;
  }

  /** Records the index keys that a commit deleted, and adds the rows that store them to `writes`. */
  *recording({ index, changes, raisedFloors }: Commit, writes?: RowWrite[]): Steps {
    for (const family of raisedFloors ?? []) {
      this.#raiseFloor(family, index);
      writes?.push({ key: FLOOR_ROW + family, value: undefined });
    }
    if (changes.every(({ vacated }) => vacated.length === 0)) return;
    for (const [family, indexKeys] of yield* groupingVacated(changes)) {
      const count = countOf(indexKeys);
      if ((this.counts.get(family) ?? 0) + count > MAX_TOMBSTONES) {
        this.#dropOldest(family, MAX_TOMBSTONES / 2 - count, writes);
      }
      if (count > MAX_TOMBSTONES) {
        this.#raiseFloor(family, index);
        continue;
      }
      const key = `t ${family} ${String(index).padStart(16, '0')}`;
      yield* this.#adding(key, indexKeys);
      writes?.push({ key, value: encode(indexKeys) });
    }
  }

  restore({ key, value }: Row): void {
    atOnce(this.#adding(key, fromBinary(TombstonesSchema, value).positions.map(fromRowKey)));
  }

  *#adding(key: string, indexKeys: readonly string[]): Steps {
    const [family, index] = [familyOf(key), indexOf(key)];
    this.log.set(key, indexKeys);
    this.counts.set(family, (this.counts.get(family) ?? 0) + countOf(indexKeys));
    yield* visiting(indexKeys, KEYS_PER_STEP, (indexKey) =>
      this.vacatedAt.set(indexKey, Math.max(index, this.vacatedAt.get(indexKey) ?? 0)),
    );
  }

  #dropOldest(family: string, keep: number, writes: RowWrite[] | undefined): void {
    let count = this.counts.get(family) ?? 0;
    const dropped: string[] = [];
    scan(this.log, `t ${family} `, undefined, (indexKeys, key) => {
      for (const indexKey of indexKeys)
        if (this.vacatedAt.get(indexKey) === indexOf(key)) this.vacatedAt.delete(indexKey);
      dropped.push(key);
      count -= countOf(indexKeys);
      return count > keep;
    });
    this.counts.set(family, count);
    for (const key of dropped) {
      this.log.delete(key);
      writes?.push({ key, value: undefined });
    }
    const newest = dropped.at(-1);
    if (newest) this.#raiseFloor(family, indexOf(newest));
  }

  #raiseFloor(family: string, index: number): void {
    this.floors = new Map(this.floors).set(family, index);
  }
}

export function raisedFloorsIn(writes: readonly RowWrite[]): string[] {
  return writes.filter(({ key }) => key.startsWith(FLOOR_ROW)).map(({ key }) => key.slice(FLOOR_ROW.length));
}

export function isTombstoneRow(rowKey: string): boolean {
  return rowKey.startsWith('t ');
}

function countOf(indexKeys: readonly string[]): number {
  return indexKeys.reduce((count, { length }) => count + Math.ceil(length / TOMBSTONE_LENGTH), 0);
}

function indexOf(key: string): number {
  return Number(key.slice(-16));
}

function encode(indexKeys: readonly string[]): Uint8Array {
  return toBinary(TombstonesSchema, create(TombstonesSchema, { positions: indexKeys.map(toRowKey) }));
}

function* groupingVacated(changes: readonly Change[]): Steps<Map<string, string[]>> {
  const families = new Map<string, string[]>();
  let last: { readonly start: string; readonly group: string[] } | undefined;
  yield* visiting(changes, KEYS_PER_STEP, ({ vacated }) => {
    for (const indexKey of vacated) {
      if (!last || !indexKey.startsWith(last.start)) {
        const family = familyOf(indexKey);
        last = { start: indexKey.slice(0, family.length + 3), group: families.get(family) ?? [] };
        families.set(family, last.group);
      }
      last.group.push(indexKey);
    }
  });
  return families;
}

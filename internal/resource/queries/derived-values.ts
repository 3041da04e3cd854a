// What `View.derive` computes. Unlike an answer, such a value is shared between callers and between different queries.
//
// Nothing observes the store for it. A value is checked when it is used, against the commits in the history since it
// was last checked. So an unused value costs no write anything, and a query on a copy of the state can use one too.
import { LRUCache } from 'lru-cache';
import { type Steps, visiting } from '../../lib/async/steps.js';
import { boundedByMemory, MIB } from '../../lib/process/memory.js';
import type { Change } from '../../storage/change.js';
import { familyOf, OWNERS, type Span } from '../../storage/index-keys.js';
import type { Resource } from '../../storage/resource.js';
import type { State } from '../../storage/state.js';
import type { Store } from '../../storage/store.js';
import type { Derivation } from '../contracts.js';
import { ReadSet } from '../read-set.js';
import { SPAN_BYTES } from './request.js';

const KEPT_BYTES = boundedByMemory(64 * MIB);
/** For each resource that was read: a reference to it, and its part of the objects that hold those. */
const RESOURCE_BYTES = 64;
/** Checking this many changes takes about as long as one read does. Beyond that, the value is computed again. */
const CHANGES_PER_READ = 16;
const CHANGES_PER_STEP = 2048;

export interface Derived<T> {
  readonly value: T;
  readonly spans: readonly Span[];
  /** As in `ReadSet`. */
  readonly index: number;
  readonly until: number;
}

interface Entry<T> extends Derived<T> {
  /** The index of the latest state in which it is known to hold. */
  stateIndex: number;
  /** A higher floor raises a query's index without any change, and a loaded state has floors of its own. */
  readonly floors: State['tombstones']['floors'];
  readonly reads: number;
  readonly coverage: Coverage;
}

export class DerivedValues {
  readonly #entries = new LRUCache<string, Entry<unknown>>({ maxSize: KEPT_BYTES });

  constructor(private readonly store: Store) {}

  /** `state` is the store's, or a clone of it. */
  *getting<T>(
    key: string,
    state: State,
    compute: (readSet: ReadSet) => Steps<T>,
    update: Derivation<T>['update'],
  ): Steps<Derived<T>> {
    const known = this.#entries.get(key) as Entry<T> | undefined;
    const entry = (known && (yield* this.#advancing(known, state, update))) ?? (yield* computing(state, compute));
    const kept = this.#entries.peek(key);
    const isLatest = !kept || kept.floors !== entry.floors || kept.stateIndex < entry.stateIndex;
    if (isLatest && entry.until === Number.POSITIVE_INFINITY) {
      const size = 1024 + key.length + entry.spans.length * SPAN_BYTES + entry.reads * RESOURCE_BYTES;
      this.#entries.set(key, entry, { size });
    }
    return entry;
  }

  /** The entry as it is in that state, or nothing if it must be computed again. */
  *#advancing<T>(entry: Entry<T>, state: State, update: Derivation<T>['update']): Steps<Entry<T> | undefined> {
    const { stateIndex: from, coverage } = entry;
    if (entry.floors !== state.tombstones.floors || from > state.index) return undefined;
    if (from === state.index) return entry;
    let allowed = CHANGES_PER_READ * (entry.reads + 1);
    const commits = state.index - from <= allowed ? this.store.commitsBetween(from, state.index) : undefined;
    if (!commits) return undefined;

    /** From the latest form of each resource that has changed, to the form that the value has. */
    const originals = new Map<Resource, Resource>();
    let { index } = entry;
    for (const { changes } of commits) {
      for (const change of changes) {
        if (--allowed < 0) return undefined;
        if (allowed % CHANGES_PER_STEP === 0) yield;
        if (!coverage.mayCover(change)) continue;
        if (!coverage.isPrepared) yield* coverage.preparing();
        const { before, after, occupied, vacated } = change;
        if (vacated.some(coverage.covers)) return undefined;
        if (!occupied.some(coverage.covers)) continue;
        if (!update || !before || !after || before.id.uid !== after.id.uid) return undefined;
        originals.set(after, originals.get(before) ?? before).delete(before);
        index = Math.max(index, after.modifyIndex);
      }
    }
    if (!update || originals.size === 0) {
      entry.stateIndex = Math.max(entry.stateIndex, state.index);
      return entry;
    }
    const value = yield* update(entry.value, new Map([...originals].map(([latest, original]) => [original, latest])));
    return value === undefined ? undefined : { ...entry, value, index, stateIndex: state.index };
  }
}

function* computing<T>(state: State, compute: (readSet: ReadSet) => Steps<T>): Steps<Entry<T>> {
  const readSet = new ReadSet();
  const value = yield* compute(readSet);
  const { spans, index, until, scanned } = readSet;
  const [stateIndex, { floors }] = [state.index, state.tombstones];
  return {
    value,
    spans,
    index,
    until,
    stateIndex,
    floors,
    reads: spans.length + scanned,
    coverage: new Coverage(spans),
  };
}

/** Tells whether an index key is in any of some spans. Its tables are built only once a change needs them. */
class Coverage {
  #tables: { exact: Set<string>; prefixes: Set<string>; lengths: number[]; families: Set<string> } | undefined;

  constructor(private readonly spans: readonly Span[]) {}

  get isPrepared(): boolean {
    return this.#tables !== undefined;
  }

  /** A quick test, by the resource's type. Resources of any type are found under their owners. */
  mayCover({ indexKey }: Change): boolean {
    const families = this.#tables?.families;
    return !families || families.has(familyOf(indexKey)) || families.has(OWNERS);
  }

  *preparing(): Steps {
    const [exact, prefixes, families] = [new Set<string>(), new Set<string>(), new Set<string>()];
    const lengths = new Set<number>();
    yield* visiting(this.spans, CHANGES_PER_STEP, (span) => {
      (span.exact ? exact : prefixes).add(span.indexKey);
      if (!span.exact) lengths.add(span.indexKey.length);
      families.add(familyOf(span.indexKey));
    });
    this.#tables = { exact, prefixes, lengths: [...lengths], families };
  }

  readonly covers = (indexKey: string): boolean => {
    if (!this.#tables) throw new Error('the coverage has not been prepared');
    const { exact, prefixes, lengths } = this.#tables;
    return exact.has(indexKey) || lengths.some((length) => prefixes.has(indexKey.slice(0, length)));
  };
}

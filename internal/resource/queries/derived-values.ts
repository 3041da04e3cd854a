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
import { bytesOfResource } from '../../storage/size.js';
import type { State } from '../../storage/state.js';
import type { Store } from '../../storage/store.js';
import type { Derivation } from '../contracts.js';
import { ReadSet } from '../read-set.js';
import { SPAN_BYTES } from './request.js';

const KEPT_BYTES = boundedByMemory(64 * MIB);
/** An unused value keeps resources in memory that may since have been deleted. */
const KEPT_MS = 120_000;
/** For each resource that was read: a reference to it, and its part of the objects that hold those. */
const RESOURCE_BYTES = 64;
/** A resource mostly belongs to the state, so only its size beyond this is counted too. */
const UNCOUNTED_BYTES = 2048;
const RESOURCES_PER_STEP = 1024;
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
  readonly bytes: number;
  readonly coverage: Coverage;
}

export interface Computation<T> extends Pick<Derivation<T>, 'update'> {
  compute(readSet: ReadSet): Steps<T>;
  isConverted(resource: Resource): boolean;
}

/** A computation, or an update, on a copy of the state. Each query that needs its result takes some of its steps. */
interface Running<T> {
  readonly state: State;
  readonly steps: Steps<Entry<T>>;
  hasEnded: boolean;
  entry: Entry<T> | undefined;
}

export class DerivedValues {
  readonly #entries = new LRUCache<string, Entry<unknown>>({
    maxSize: KEPT_BYTES,
    ttl: KEPT_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  });
  readonly #running = new Map<string, Running<unknown>>();

  constructor(private readonly store: Store) {}

  /** `state` is the store's, or a clone of it. */
  *getting<T>(key: string, state: State, computation: Computation<T>): Steps<Derived<T>> {
    const entry = yield* this.#sharing(key, state, computation);
    const kept = this.#entries.peek(key);
    const isLatest = !kept || kept.floors !== entry.floors || kept.stateIndex < entry.stateIndex;
    if (isLatest && entry.until === Number.POSITIVE_INFINITY)
      this.#entries.set(key, entry, { size: key.length + entry.bytes });
    return entry;
  }

  /** A computation on the store's own state cannot be shared, since it may be abandoned, and the state then changes. */
  *#sharing<T>(key: string, state: State, computation: Computation<T>): Steps<Entry<T>> {
    let latest = this.#entries.get(key) as Entry<T> | undefined;
    if (state === this.store.state) return yield* this.#making(latest, state, computation);
    for (;;) {
      const other = this.#running.get(key) as Running<T> | undefined;
      const isOnTheWay = other && other.state.index <= state.index && other.state.index > (latest?.stateIndex ?? 0);
      if (!isOnTheWay) break;
      latest = (yield* this.#driving(key, other)) ?? latest;
    }
    const own = { state, steps: this.#making(latest, state, computation), hasEnded: false, entry: undefined };
    this.#running.set(key, own);
    // If it failed while another query took a step, it is run again here, to fail this query too.
    return (yield* this.#driving(key, own)) ?? (yield* computing(state, computation.compute));
  }

  *#making<T>(known: Entry<T> | undefined, state: State, computation: Computation<T>): Steps<Entry<T>> {
    return (
      (known && (yield* this.#advancing(known, state, computation))) ?? (yield* computing(state, computation.compute))
    );
  }

  *#driving<T>(key: string, running: Running<T>): Steps<Entry<T> | undefined> {
    while (!running.hasEnded) {
      running.hasEnded = true;
      try {
        const step = running.steps.next();
        [running.hasEnded, running.entry] = [step.done === true, step.value];
      } finally {
        if (running.hasEnded && this.#running.get(key) === running) this.#running.delete(key);
      }
      if (!running.hasEnded) yield;
    }
    return running.entry;
  }

  /** The entry as it is in that state, or nothing if it must be computed again. */
  *#advancing<T>(entry: Entry<T>, state: State, { update, isConverted }: Computation<T>): Steps<Entry<T> | undefined> {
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
        if (!update || !before || !after || before.id.uid !== after.id.uid || isConverted(after)) return undefined;
        originals.set(after, originals.get(before) ?? before).delete(before);
        index = Math.max(index, after.modifyIndex);
      }
    }
    if (!update || originals.size === 0) {
      entry.stateIndex = Math.max(entry.stateIndex, state.index);
      return entry;
    }
    const value = yield* update(entry.value, new Map([...originals].map(([latest, original]) => [original, latest])));
    let { bytes } = entry;
    for (const [latest, original] of originals) bytes += Math.max(0, bytesOf(latest) - bytesOf(original));
    return value === undefined ? undefined : { ...entry, value, index, bytes, stateIndex: state.index };
  }
}

function* computing<T>(state: State, compute: Computation<T>['compute']): Steps<Entry<T>> {
  const [readSet, resources]: [ReadSet, Resource[]] = [new ReadSet(), []];
  readSet.resources = resources;
  const value = yield* compute(readSet);
  const { spans, index, until } = readSet;
  let bytes = 1024 + spans.length * SPAN_BYTES;
  yield* visiting(resources, RESOURCES_PER_STEP, (resource) => {
    bytes += bytesOf(resource);
  });
  const [stateIndex, { floors }, reads] = [state.index, state.tombstones, spans.length + resources.length];
  return { value, spans, index, until, stateIndex, floors, reads, bytes, coverage: new Coverage(spans) };
}

function bytesOf(resource: Resource): number {
  return RESOURCE_BYTES + Math.max(0, bytesOfResource(resource) - UNCOUNTED_BYTES);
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

import { atOnce, type Steps } from '../lib/async/steps.js';
import { PrefixListeners } from '../lib/collections/prefix-listeners.js';
import { PraetorError } from '../lib/errors.js';
import type { Batch, RowWrite } from './backend.js';
import { type Change, type Commit, describeChange } from './change.js';
import { familyOf, fromRowKey, isResourceRow, type Span } from './index-keys.js';
import type { Layouts } from './resource.js';
import { decodeResource } from './rows.js';
import { State } from './state.js';
import { raisedFloorsIn } from './tombstones.js';
import { type Watch, Watches } from './watches.js';

const REWOUND_PER_STEP = 64;

export interface Observer {
  readonly spans: readonly Span[];
  /** If true, the observer is not notified of a change that leaves a resource's data the same. */
  readonly ignoresStatus: boolean;
  /** If true, it is notified of every change until it is cancelled. */
  readonly isLasting?: boolean;
  readonly changed: () => void;
}

/** A state, and the commits that lead to it from the committed one. */
export interface Successor {
  readonly state: State;
  readonly commits: readonly Commit[];
}

/** The committed state, with its observers and watches. */
export class Store {
  #state = State.empty();
  readonly #watches = new Watches();
  readonly #observers = new Set<Observer>();
  readonly #bySpan = new PrefixListeners<Observer>();

  constructor(readonly layouts: Layouts) {}

  /** It holds only durable changes. Clone it to use it after the current event-loop turn. */
  get state(): State {
    return this.#state;
  }

  get watchCount(): number {
    return this.#watches.count;
  }

  /** Calls back once, unless the observer is lasting, when something in the spans may have changed. Returns a function that cancels that. */
  observe(observer: Observer): () => void {
    this.#observers.add(observer);
    for (const { indexKey, exact } of observer.spans) this.#bySpan.add(indexKey, exact, observer);
    return () => this.#forget(observer);
  }

  /** Whether a commit after an earlier state may concern one of these observers, which were added later. */
  *findingChangeSince(earlier: State, observers: readonly Observer[]): Steps<boolean> {
    if (earlier.index === this.#state.index) return false;
    if (!this.remembers(earlier.index) || earlier.tombstones.floors !== this.#state.tombstones.floors) return true;
    const touched = new Set<Observer>();
    for (const { changes } of this.#watches.since(earlier.index)) {
      for (const change of changes) {
        this.#collect(change, touched);
        yield;
      }
    }
    return observers.some((observer) => touched.has(observer));
  }

  /** Watches the resources whose primary keys start with `prefix`, from the first commit after `index`. */
  watch(prefix: string, index: number): Watch {
    if (index > this.#state.index) {
      const reason = `index ${index} is ahead of this server, which is at ${this.#state.index}`;
      throw new PraetorError('out_of_range', `${reason}. Start the watch again without an index`);
    }
    return this.#watches.open(prefix, index);
  }

  /** Whether the history reaches back far enough to start a watch after this index. */
  remembers(index: number): boolean {
    return index <= this.#state.index && this.#watches.reaches(index);
  }

  /** The commits after one index, up to and including another, if the history reaches back to them. */
  commitsBetween(after: number, upTo: number): Commit[] | undefined {
    return this.remembers(after) ? this.#watches.since(after).filter(({ index }) => index <= upTo) : undefined;
  }

  /** The resources as they were at an index, if the history reaches back to it. The tombstones are the present ones. */
  *rewinding(index: number): Steps<State | undefined> {
    if (!this.remembers(index)) return undefined;
    const state = this.#state.clone();
    let count = 0;
    for (const { changes } of this.#watches.since(index).reverse()) {
      for (const { indexKey, before, after } of changes) {
        state.swap(describeChange(indexKey, after, before, this.layouts));
        if (++count % REWOUND_PER_STEP === 0) yield;
      }
    }
    state.index = index;
    return state;
  }

  /** Makes durable commits visible. */
  publish(commits: readonly Commit[]): void {
    const { floors } = this.#state.tombstones;
    const touched = new Set<Observer>();
    for (const commit of commits) {
      for (const change of commit.changes) {
        this.#state.swap(change);
        this.#collect(change, touched);
      }
      atOnce(this.#state.sealing(commit));
      this.#watches.publish(commit);
    }
    this.#notifyTouched(touched, floors);
  }

  /** Publishes a batch that this server's sequencer did not build. */
  apply(batch: Batch): void {
    for (const { index, writes } of batch) {
      const rows = writes.filter(({ key }) => isResourceRow(key));
      const changes = rows.map((write) => this.#changeOf(write, this.#state));
      this.publish([{ index, changes, raisedFloors: raisedFloorsIn(writes) }]);
    }
  }

  /** Computes the state that results from a large batch, without changing the committed state. */
  *building(batch: Batch): Steps<Successor> {
    const state = this.#state.clone();
    const commits: Commit[] = [];
    for (const { index, writes } of batch) {
      const [changes, others]: [Change[], RowWrite[]] = [[], []];
      for (const write of writes) {
        if (!isResourceRow(write.key)) {
          others.push(write);
          continue;
        }
        const change = this.#changeOf(write, state);
        state.swap(change);
        changes.push(change);
        yield;
      }
      yield* state.sealing({ index, changes, raisedFloors: raisedFloorsIn(others) });
      commits.push({ index, changes });
    }
    return { state, commits };
  }

  /**
   * Publishes large commits in steps. They all become visible in the last step. Nothing else may be published
   * meanwhile.
   */
  *adopting({ state, commits }: Successor): Steps {
    const earlier = new Set(this.#observers);
    const touched = new Set<Observer>();
    const handovers: (() => void)[] = [];
    for (const commit of commits) {
      for (const change of commit.changes) {
        this.#collect(change, touched);
        yield;
      }
      handovers.push(yield* this.#watches.preparing(commit));
    }
    // An observer that was added between two of the steps above was not compared with the earlier changes, so it is
    // notified in any case.
    const concerned = [...this.#observers].filter((observer) => touched.has(observer) || !earlier.has(observer));
    const { floors } = this.#state.tombstones;
    this.#state = state;
    for (const handOver of handovers) handOver();
    this.#notifyTouched(new Set(concerned), floors);
  }

  replace(state: State): void {
    this.#state = state;
    this.endWatches('the state was restored or loaded again');
    this.#notify(this.#observers);
  }

  endWatches(reason: string): void {
    this.#watches.reset(this.#state.index, reason);
  }

  #changeOf({ key, value }: RowWrite, state: State): Change {
    const indexKey = fromRowKey(key);
    const after = value && decodeResource({ key, value }, this.layouts);
    return describeChange(indexKey, state.get(indexKey), after, this.layouts);
  }

  #collect({ before, after, occupied, vacated }: Change, touched: Set<Observer>): void {
    const keepsData = before?.modifyIndex === after?.modifyIndex;
    const found = keepsData ? new Set<Observer>() : touched;
    for (const indexKey of occupied) this.#bySpan.collect(indexKey, found);
    for (const indexKey of vacated) this.#bySpan.collect(indexKey, found);
    if (keepsData) for (const observer of found) if (!observer.ignoresStatus) touched.add(observer);
  }

  #notifyTouched(touched: Set<Observer>, formerFloors: ReadonlyMap<string, number>): void {
    const { floors } = this.#state.tombstones;
    if (floors !== formerFloors) {
      // A higher floor raises the index of every query on that type, whether or not a change touched the query.
      const hasRisen = (family: string): boolean => floors.get(family) !== formerFloors.get(family);
      for (const observer of this.#observers)
        if (observer.spans.some(({ indexKey }) => hasRisen(familyOf(indexKey)))) touched.add(observer);
    }
    this.#notify(touched);
  }

  #notify(observers: ReadonlySet<Observer>): void {
    for (const observer of [...observers]) {
      if (!observer.isLasting) this.#forget(observer);
      observer.changed();
    }
  }

  #forget(observer: Observer): void {
    if (!this.#observers.delete(observer)) return;
    for (const { indexKey, exact } of observer.spans) this.#bySpan.remove(indexKey, exact, observer);
  }
}

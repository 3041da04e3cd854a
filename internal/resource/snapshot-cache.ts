import { LRUCache } from 'lru-cache';
import type { Steps } from '../lib/async/steps.js';
import type { State } from '../storage/state.js';
import type { Store } from '../storage/store.js';

const KEPT_STATES = 256;
export const KEPT_MS = 5 * 60_000;

/** Earlier states, for lists that are read in pages. */
export class SnapshotCache {
  readonly #states = new LRUCache<number, State>({
    max: KEPT_STATES,
    ttl: KEPT_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  });

  constructor(private readonly store: Store) {}

  /** Keeps a state for some minutes after its last use. */
  keep(state: State): void {
    if (!this.#states.get(state.index)) this.#states.set(state.index, state.clone());
  }

  /**
   * If another server served the first page, the state is rebuilt from the history, provided that reaches back far
   * enough.
   */
  *finding(index: number): Steps<State | undefined> {
    const state =
      index === this.store.state.index
        ? this.store.state
        : (this.#states.get(index) ?? (yield* this.store.rewinding(index)));
    if (state) this.keep(state);
    return this.#states.get(index);
  }
}

import { PraetorError } from '../lib/errors.js';
import type { Backend, Replica } from './backend.js';
import type { Draft } from './draft.js';
import { loadState } from './load.js';
import type { Layouts } from './resource.js';
import { Sequencer } from './sequencer.js';
import { Store } from './store.js';

/** A store, its sequencer and its backend, wired together. */
export class Storage {
  readonly store: Store;
  readonly #sequencer: Sequencer;
  readonly #leadershipListeners = new Set<() => void>();
  #closed = false;

  constructor(
    readonly backend: Backend,
    layouts: Layouts,
  ) {
    this.store = new Store(layouts);
    this.#sequencer = new Sequencer(this.store, backend);
  }

  /** Resolves once the whole state is loaded. `serve` runs the commands that other servers forward. */
  open(serve: Replica['serve']): Promise<void> {
    return this.backend.open({
      serve,
      load: async (pages) => {
        const state = await loadState(pages, this.store.layouts);
        this.#sequencer.discard();
        this.store.replace(state);
      },
      apply: (batch) => this.#sequencer.apply(batch),
      leadershipChanged: () => {
        this.#sequencer.discard();
        for (const listener of this.#leadershipListeners) listener();
      },
    });
  }

  /** Runs a command on this server, which must be the leader. See `Sequencer.submit`. */
  submit<T>(command: (draft: Draft) => T): Promise<T> {
    if (this.#closed) return Promise.reject(new PraetorError('unavailable', 'the server is stopping'));
    if (!this.backend.standing().leading) return Promise.reject(new PraetorError('unavailable', 'No cluster leader'));
    return this.#sequencer.submit(command);
  }

  /** Returns a function that removes the listener. */
  onLeadershipChange(listener: () => void): () => void {
    this.#leadershipListeners.add(listener);
    return () => this.#leadershipListeners.delete(listener);
  }

  /** Finishes the writes that were accepted, then closes the backend. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#sequencer.drain();
    this.store.endWatches('the server is stopping');
    await this.backend.close();
  }
}

import { Metrics } from '../telemetry/metrics.js';
import { type Backend, type Batch, type LeaderStatus, NotApplied, type Receipt, type Replica } from './backend.js';
import { loadState } from './load.js';
import { Quota } from './quota.js';
import type { Layouts } from './resource.js';
import { goesBack, reindexing } from './rewind.js';
import { type DraftCommand, Sequencer } from './sequencer.js';
import { restoringTransaction } from './snapshot/restore.js';
import type { State } from './state.js';
import { Store } from './store.js';

/** A store, its sequencer and its backend, wired together. */
export class Storage {
  readonly store: Store;
  readonly quota = new Quota();
  readonly #sequencer: Sequencer;
  readonly #leadershipListeners = new Set<() => void>();
  /** The time that has gone on applying batches, but for those so large that they are applied in slices. */
  applyingMs = 0;
  /** The highest index that this server had in an earlier run, if that is known. */
  highestIndexBefore = 0;
  #loadMs: number | undefined;
  #closed = false;
  #markLoaded = (): void => {};
  /** Resolves once the whole state has been loaded. */
  readonly loaded = new Promise<void>((resolve) => {
    this.#markLoaded = resolve;
  });

  constructor(
    readonly backend: Backend,
    layouts: Layouts,
    private readonly metrics = new Metrics(),
  ) {
    this.store = new Store(layouts);
    this.#sequencer = new Sequencer(this.store, backend, metrics);
    metrics.gauge('raft.fsm.lastRestoreDuration', () => this.#loadMs);
  }

  get isLoaded(): boolean {
    return this.#loadMs !== undefined;
  }

  /** `serve` runs the commands that other servers forward. */
  open(serve: Replica['serve']): Promise<void> {
    const { layouts } = this.store;
    return this.backend.open({
      serve,
      load: async (pages) => {
        const start = performance.now();
        this.#take(await loadState(pages, layouts), start);
      },
      loadUnlessOlder: async (pages) => {
        const start = performance.now();
        const [state, earlier] = [await loadState(pages, layouts), this.store.state.clone()];
        const highest = Math.max(earlier.index, this.highestIndexBefore);
        if (state.index < highest || (this.isLoaded && (await goesBack(earlier, state))))
          return () => reindexing(state, highest, layouts);
        return void this.#take(state, start);
      },
      apply: (batch) => {
        const start = performance.now();
        const applying = this.#sequencer.apply(batch);
        this.applyingMs += performance.now() - start;
        return applying;
      },
      leadershipChanged: () => {
        this.#sequencer.endTerm();
        for (const listener of this.#leadershipListeners) listener();
      },
    });
  }

  leaderStatus(): LeaderStatus {
    return this.backend.standing();
  }

  /** Runs a command on this server, which must be the leader. See `Sequencer.submit`. */
  submit<T>(command: DraftCommand<T>, changesNothing = false): Promise<T> {
    return this.#refusal() ?? (changesNothing ? this.#sequencer.submitRead(command) : this.#sequencer.submit(command));
  }

  /** Replaces the whole state with a snapshot's, atomically. This server must be the leader. */
  restore(file: Uint8Array, receipt: Receipt | undefined): Promise<void> {
    const build = async (state: State): Promise<Batch> => [
      { ...(await restoringTransaction(file, state, this.store.layouts, this.quota)), receipt },
    ];
    return this.#refusal() ?? this.#sequencer.submitAlone(build);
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

  #take(state: State, startedAt: number): void {
    this.#sequencer.discard();
    this.store.replace(state);
    const ms = performance.now() - startedAt;
    if (this.isLoaded) this.metrics.timer('raft.rpc.installSnapshot').add(ms);
    this.#loadMs = ms;
    this.#markLoaded();
  }

  #refusal(): Promise<never> | undefined {
    if (this.#closed) return Promise.reject(new NotApplied('the server is stopping'));
    return this.backend.standing().leading
      ? undefined
      : Promise.reject(new NotApplied('this server is not the leader'));
  }
}

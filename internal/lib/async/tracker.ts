import { sleep, systemClock } from '../time/clock.js';

const RETRY_MS = { first: 100, longest: 5000 };

/**
 * Without a mark, resolves to the current value at once. With the mark of an earlier result, resolves once the value
 * may have changed.
 */
export type Poll<T> = (
  mark: string | undefined,
  signal: AbortSignal,
) => Promise<{ readonly value: T; readonly mark: string }>;

interface Source {
  readonly lifetime: AbortController;
  latest?: { readonly value: unknown };
  /** Its last poll failed. */
  failure?: { readonly error: unknown } | undefined;
}

const PENDING = Symbol('pending');

/**
 * Runs a function again whenever one of the external values that it uses changes. A value is polled from its first use
 * for as long as each run uses it. During an outage the last known value is used.
 */
export class Tracker {
  readonly #sources = new Map<string, Source>();
  #used = new Set<string>();
  #isDue = false;

  constructor(
    private readonly run: () => void,
    private readonly report: {
      /** A poll has failed, and will be tried again. */
      retrying(error: unknown, key: string): void;
      /** The function has thrown. */
      failed(error: unknown): void;
    },
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => this.#keepOnly(new Set()));
  }

  /** Schedules a run, for a change that is not among the polled values. */
  readonly runSoon = (): void => {
    if (this.#isDue) return;
    this.#isDue = true;
    setImmediate(() => {
      this.#isDue = false;
      if (!this.signal.aborted) this.#runNow();
    });
  };

  /**
   * Returns a value, or ends the run if it has not arrived yet. `recover` may replace a failure with a value, or throw.
   */
  need<T>(key: string, poll: Poll<T>, recover?: (error: unknown) => T | undefined): T {
    const { latest, failure } = this.#use(key, poll);
    const value = (failure && recover?.(failure.error)) ?? latest?.value;
    if (value === undefined) throw PENDING;
    return value as T;
  }

  /** Returns a value, or undefined if it has not arrived yet. */
  want<T>(key: string, poll: Poll<T>): T | undefined {
    return this.look(key, poll).value;
  }

  /** The last value, and the failure of the last poll, if it has failed. */
  look<T>(key: string, poll: Poll<T>): { value: T | undefined; failure: Source['failure'] } {
    const { latest, failure } = this.#use(key, poll);
    return { value: latest?.value as T | undefined, failure };
  }

  /** As `Array.map`, but an item that waits for a value does not stop later items from requesting theirs. */
  each<T, U>(items: Iterable<T>, work: (item: T) => U): U[] {
    const outcomes = [...items].map((item) => attempt(() => work(item)));
    if (outcomes.includes(PENDING)) throw PENDING;
    return outcomes as U[];
  }

  #runNow(): void {
    this.#used = new Set();
    try {
      if (attempt(this.run) !== PENDING) this.#keepOnly(this.#used);
    } catch (error) {
      this.report.failed(error);
    }
  }

  #use(key: string, poll: Poll<unknown>): Source {
    this.#used.add(key);
    let source = this.#sources.get(key);
    if (!source) {
      source = { lifetime: new AbortController() };
      this.#sources.set(key, source);
      void this.#follow(key, source, poll);
    }
    return source;
  }

  async #follow(key: string, source: Source, poll: Poll<unknown>): Promise<void> {
    const { signal } = source.lifetime;
    let mark: string | undefined;
    for (let failures = 0; !signal.aborted; ) {
      try {
        const answer = await poll(mark, signal);
        if (answer.mark !== mark) this.runSoon();
        [source.latest, source.failure, mark, failures] = [answer, undefined, answer.mark, 0];
      } catch (error) {
        if (signal.aborted) return;
        // The mark is dropped, because the next server to answer may have a different state.
        [source.failure, mark] = [{ error }, undefined];
        this.report.retrying(error, key);
        this.runSoon();
        await sleep(systemClock, Math.min(RETRY_MS.longest, RETRY_MS.first * 2 ** failures++), signal);
      }
    }
  }

  #keepOnly(keys: ReadonlySet<string>): void {
    for (const [key, { lifetime }] of this.#sources) {
      if (keys.has(key)) continue;
      lifetime.abort();
      this.#sources.delete(key);
    }
  }
}

function attempt<T>(work: () => T): T | typeof PENDING {
  try {
    return work();
  } catch (error) {
    if (error === PENDING) return PENDING;
    throw error;
  }
}

import { type Clock, systemClock } from '../../lib/time/clock.js';
import type { Store } from '../../storage/store.js';
import type { Metrics } from '../../telemetry/metrics.js';
import { AnswerCache, TOO_LONG } from './answer-cache.js';
import { LongQueries } from './long-queries.js';
import type { Answer, QueryRequest, Seen } from './request.js';

/** A blocking query that is waiting. Call `release` once the answer has been used, or is no longer wanted. */
export interface ParkedQuery<T> {
  readonly answer: Promise<Answer<T>>;
  /** Ends the wait with the answer as it is now. */
  finish(): void;
  /** Frees the timer and the place in the queue. If `answer` has not settled, it may never do so. */
  release(): void;
}

/**
 * The blocking-query engine, which serves query routes, named queries and streams. An answer is cached until something
 * in its read set changes, and that same change wakes the callers that are parked on it. A query that takes many steps
 * runs in slices on a copy of the state, in turn with other callers' such queries.
 */
export class QueryEngine {
  readonly #cache: AnswerCache<unknown>;
  readonly #long: LongQueries<unknown>;

  constructor(store: Store, clock: Clock, metrics: Metrics) {
    this.#cache = new AnswerCache(store, clock);
    metrics.counterFrom('query.cache.hits', () => this.#cache.hits);
    metrics.counterFrom('query.cache.misses', () => this.#cache.misses);
    this.#long = new LongQueries(store, clock);
  }

  /** The present answer of a query that does not yield. */
  current<T>(question: QueryRequest<T>): Answer<T> {
    return this.#cache.current(question) as Answer<T>;
  }

  /** The present answer, or nothing if the query is a long one. `answer` gives it then. */
  tryCurrent<T>(question: QueryRequest<T>): Answer<T> | undefined {
    if (this.#long.has(question.key)) return undefined;
    try {
      return this.current(question);
    } catch (error) {
      if (error === TOO_LONG) return undefined;
      throw error;
    }
  }

  /** The present answer of a long query. */
  answerInSlices<T>(question: QueryRequest<T>): Promise<Answer<T>> {
    return this.#long.answer(question) as Promise<Answer<T>>;
  }

  /** Waits for an answer that is newer than what the caller has seen, for `timeoutMs` at most. */
  park<T>(question: QueryRequest<T>, { index, accessIndex }: Seen, timeoutMs?: number): ParkedQuery<T> {
    let stopWaiting: (() => void) | undefined;
    /** Set once the query has turned out to be a long one. */
    let longWait: AbortController | undefined;
    let isFinished = false;
    let finish = (): void => {};
    const answer = new Promise<Answer<unknown>>((resolve, reject) => {
      const waitInSlices = (): void => {
        longWait = new AbortController();
        if (isFinished) longWait.abort();
        resolve(this.#long.answer(question, { index, accessIndex, signal: longWait.signal }));
      };
      const fail = (error: unknown): void => (error === TOO_LONG ? waitInSlices() : reject(error));
      finish = (): void => {
        if (isFinished) return;
        isFinished = true;
        if (longWait) return longWait.abort();
        stopWaiting?.();
        try {
          resolve(this.current(question));
        } catch (error) {
          fail(error);
        }
      };
      if (this.#long.has(question.key)) waitInSlices();
      else stopWaiting = this.#cache.wait(question, { index, accessIndex, resolve, reject: fail });
    });
    const cancelTimer = timeoutMs === undefined ? undefined : systemClock.after(timeoutMs, finish);
    return {
      answer: answer as Promise<Answer<T>>,
      finish,
      release() {
        isFinished = true;
        cancelTimer?.();
        stopWaiting?.();
        longWait?.abort();
      },
    };
  }

  /** The first answer above an index, or the present one once the signal aborts. */
  async next<T>(
    question: QueryRequest<T>,
    { index, accessIndex, signal }: Seen & { readonly signal: AbortSignal },
  ): Promise<Answer<T>> {
    const { answer, finish, release } = this.park(question, { index, accessIndex });
    if (signal.aborted) finish();
    signal.addEventListener('abort', finish);
    try {
      return await answer;
    } finally {
      signal.removeEventListener('abort', finish);
      release();
    }
  }
}

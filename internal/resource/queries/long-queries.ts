import { setMaxListeners } from 'node:events';
import { paced, stepsOf } from '../../lib/async/steps.js';
import type { Clock } from '../../lib/time/clock.js';
import type { Store } from '../../storage/store.js';
import { ReadSet } from '../read-set.js';
import type { Answer, QueryRequest, Seen } from './request.js';

/** A wait that ends when the index rises, the caller's permissions change, or the signal aborts. */
interface LongWait extends Seen {
  readonly signal: AbortSignal;
}

/** One evaluation of a query. All callers share it until something in its read set changes. */
interface Evaluation<T> {
  readonly answer: Promise<Answer<T>>;
  readonly outdated: AbortController;
  users: number;
}

/**
 * Evaluates queries in time slices, on a clone of the state. An answer is kept only while a caller is waiting on it.
 */
export class LongQueries<T> {
  readonly #evaluations = new Map<string, Evaluation<T>>();
  /** The evaluation in progress for each key. Only one runs at a time, so that constant writes cannot pile them up. */
  readonly #running = new Map<string, Promise<unknown>>();

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {}

  has(key: string): boolean {
    return this.#evaluations.has(key) || this.#running.has(key);
  }

  async answer(question: QueryRequest<T>, wait?: LongWait): Promise<Answer<T>> {
    let accessIndex = wait?.accessIndex;
    for (;;) {
      // Any evaluation that starts after this wait is recent enough for this caller.
      if (!this.#evaluations.has(question.key)) await this.#running.get(question.key);
      const evaluation = this.#evaluations.get(question.key) ?? this.#begin(question);
      evaluation.users++;
      try {
        const answer = await evaluation.answer;
        accessIndex ??= answer.accessIndex;
        if (!wait || answer.index > wait.index || answer.accessIndex !== accessIndex) return answer;
        await firstOf(wait.signal, evaluation.outdated.signal);
        if (wait.signal.aborted) return answer;
      } finally {
        if (--evaluation.users === 0) evaluation.outdated.abort();
      }
    }
  }

  #begin({ key, ignoresStatus, evaluate }: QueryRequest<T>): Evaluation<T> {
    const readSet = new ReadSet();
    const outdated = new AbortController();
    const changed = (): void => outdated.abort();
    const whenOutdated = (tidy: () => void): void => outdated.signal.addEventListener('abort', tidy);
    setMaxListeners(0, outdated.signal);

    const steps = stepsOf(evaluate(readSet, this.store.state.clone()));
    const first = steps.next();
    // The observer is added in the same event-loop turn as the clone is made, so that no change is missed.
    whenOutdated(this.store.observe({ spans: [...readSet.spans], ignoresStatus, changed }));
    const finish = async (): Promise<Answer<T>> => {
      const value = first.done ? first.value : await paced(steps);
      const { index, accessIndex, filtered, until } = readSet;
      if (Number.isFinite(until) && !outdated.signal.aborted)
        whenOutdated(this.clock.after(until - this.clock.now().getTime(), changed));
      return { value, index, accessIndex, filtered, reuses: 0 };
    };

    const evaluation = { answer: finish(), outdated, users: 0 };
    this.#evaluations.set(key, evaluation);
    whenOutdated(() => this.#evaluations.delete(key));
    const ended = (): unknown => this.#running.get(key) === running && this.#running.delete(key);
    const running: Promise<unknown> = evaluation.answer.then(ended, ended);
    this.#running.set(key, running);
    return evaluation;
  }
}

function firstOf(...signals: AbortSignal[]): Promise<void> {
  if (signals.some(({ aborted }) => aborted)) return Promise.resolve();
  return new Promise((resolve) => {
    const end = (): void => {
      for (const signal of signals) signal.removeEventListener('abort', end);
      resolve();
    };
    for (const signal of signals) signal.addEventListener('abort', end);
  });
}

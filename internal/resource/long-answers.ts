import { setMaxListeners } from 'node:events';
import { paced, type Steps } from '../lib/async/steps.js';
import type { Clock } from '../lib/time/clock.js';
import type { State } from '../storage/state.js';
import type { Store } from '../storage/store.js';
import type { Answer, Waiter } from './answers.js';
import { ReadSet } from './read-set.js';

/** A query that takes too long for one turn of the event loop. */
export interface LongQuestion<T> {
  readonly key: string;
  readonly ignoresStatus: boolean;
  /** After its first step it must read only what it has begun to read by then. */
  evaluate(readSet: ReadSet, state: State): Steps<T>;
}

/** It ends with a higher index, with other permissions, or when the signal aborts. */
export interface LongWait extends Pick<Waiter<unknown>, 'index' | 'accessIndex'> {
  readonly signal: AbortSignal;
}

/** One evaluation. It serves all who ask before anything that it read changes. */
interface Round<T> {
  readonly answer: Promise<Answer<T>>;
  readonly outdated: AbortController;
  users: number;
}

/** Evaluates queries in paced steps, on a clone of the state. An answer is kept only while someone waits on it. */
export class LongAnswers<T> {
  readonly #rounds = new Map<string, Round<T>>();
  /** For each key, the last evaluation to have started. They take turns, so that a busy tree does not pile them up. */
  readonly #running = new Map<string, Promise<unknown>>();

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {}

  has(key: string): boolean {
    return this.#rounds.has(key) || this.#running.has(key);
  }

  async answer(question: LongQuestion<T>, wait?: LongWait): Promise<Answer<T>> {
    let accessIndex = wait?.accessIndex;
    for (;;) {
      // Whichever round begins after this wait is recent enough.
      if (!this.#rounds.has(question.key)) await this.#running.get(question.key);
      const round = this.#rounds.get(question.key) ?? this.#begin(question);
      round.users++;
      try {
        const answer = await round.answer;
        accessIndex ??= answer.accessIndex;
        if (!wait || answer.index > wait.index || answer.accessIndex !== accessIndex) return answer;
        await firstOf(wait.signal, round.outdated.signal);
        if (wait.signal.aborted) return answer;
      } finally {
        if (--round.users === 0) round.outdated.abort();
      }
    }
  }

  #begin({ key, ignoresStatus, evaluate }: LongQuestion<T>): Round<T> {
    const readSet = new ReadSet();
    const outdated = new AbortController();
    const changed = (): void => outdated.abort();
    const whenOutdated = (tidy: () => void): void => outdated.signal.addEventListener('abort', tidy);
    setMaxListeners(0, outdated.signal);

    const steps = evaluate(readSet, this.store.state.clone());
    const first = steps.next();
    // In the same turn as the clone, so that no change falls between them.
    whenOutdated(this.store.observe({ spans: [...readSet.spans], ignoresStatus, changed }));
    const finish = async (): Promise<Answer<T>> => {
      const value = first.done ? first.value : await paced(steps);
      const { index, accessIndex, filtered, until } = readSet;
      if (Number.isFinite(until) && !outdated.signal.aborted)
        whenOutdated(this.clock.after(until - this.clock.now().getTime(), changed));
      return { value, index, accessIndex, filtered, reuses: 0 };
    };

    const round = { answer: finish(), outdated, users: 0 };
    this.#rounds.set(key, round);
    whenOutdated(() => this.#rounds.delete(key));
    const ended = (): unknown => this.#running.get(key) === running && this.#running.delete(key);
    const running: Promise<unknown> = round.answer.then(ended, ended);
    this.#running.set(key, running);
    return round;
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

import { setMaxListeners } from 'node:events';
import { LRUCache } from 'lru-cache';
import { inTurns, type Steps, stepsOf, visiting } from '../../lib/async/steps.js';
import { boundedByMemory, MIB } from '../../lib/process/memory.js';
import type { Clock } from '../../lib/time/clock.js';
import type { Observer, Store } from '../../storage/store.js';
import { ReadSet } from '../read-set.js';
import { MappedParts } from './mapped-parts.js';
import { type Answer, type QueryRequest, type Seen, SPAN_BYTES, shareOf } from './request.js';
import { type SharedSpans, SharedSpansTable, SPANS_PER_STEP } from './shared-spans.js';

const KEPT_BYTES = boundedByMemory(64 * MIB);
const KEPT_MS = 10_000;
/** That is about a thousand items. A query that has shrunk below this gets another try as a short one. */
const USEFUL_PARTS_BYTES = 20_000;

/** A wait that ends when the index rises, the caller's permissions change, or the signal aborts. */
interface LongWait extends Seen {
  readonly signal: AbortSignal;
}

/** What an evaluation leaves for the next one of the same query, which then does only the work that a change calls for. */
interface Leftovers {
  readonly caller: string;
  readonly parts: MappedParts;
  readonly shared: SharedSpans[];
  /** The size of the answer, whose text the parts keep in memory. */
  answerBytes: number;
}

/** One evaluation of a query. All callers share it until something in its read set changes. */
class Evaluation<T> {
  readonly answer: Promise<Answer<T>>;
  readonly outdated = new AbortController();
  /** Its place among all evaluations, by when they took their copies of the state. */
  number = Number.POSITIVE_INFINITY;
  /** See `ReadSet`. */
  until = Number.POSITIVE_INFINITY;
  users = 0;

  constructor(run: (self: Evaluation<T>) => Promise<Answer<T>>) {
    setMaxListeners(0, this.outdated.signal);
    this.answer = run(this);
  }

  get isOutdated(): boolean {
    return this.outdated.signal.aborted;
  }

  whenOutdated(tidy: () => void): void {
    if (this.isOutdated) tidy();
    else this.outdated.signal.addEventListener('abort', tidy);
  }

  release(): void {
    if (--this.users === 0) this.outdated.abort();
  }
}

/**
 * Evaluates queries in time slices, on a clone of the state. Only one evaluation of a query runs at a time, so that
 * constant writes cannot pile them up. An answer is kept while a caller waits on it, and for a short time after that.
 */
export class LongQueries<T> {
  readonly #evaluations = new Map<string, Evaluation<T>>();
  readonly #kept = new LRUCache<Evaluation<T>, true>({
    maxSize: KEPT_BYTES,
    ttl: KEPT_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    disposeAfter: (_, evaluation) => evaluation.release(),
  });
  readonly #leftovers = new LRUCache<string, Leftovers>({
    maxSize: KEPT_BYTES,
    ttl: KEPT_MS,
    ttlAutopurge: true,
    // The evaluation that takes them releases them itself.
    disposeAfter: (leftovers, _, reason) => reason === 'delete' || release(leftovers),
  });
  /** One change may end many evaluations. Their parked callers take these in the same turn, so the cache need not hold them all. */
  readonly #justLeft = new Map<string, Leftovers>();
  readonly #sharedSpans: SharedSpansTable;
  #begun = 0;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {
    this.#sharedSpans = new SharedSpansTable(store);
  }

  /** Whether this query is known to be a long one. */
  has(key: string): boolean {
    return this.#evaluations.has(key) || this.#justLeft.has(key) || this.#leftovers.has(key);
  }

  async answer(question: QueryRequest<T>, wait?: LongWait): Promise<Answer<T>> {
    const arrival = this.#begun;
    let accessIndex = wait?.accessIndex;
    for (;;) {
      // A timer is late if the clock has been set forward.
      const known = this.#evaluations.get(question.key);
      if (known && known.until <= this.clock.now().getTime()) known.outdated.abort();
      const evaluation = this.#evaluations.get(question.key) ?? this.#begin(question);
      evaluation.users++;
      this.#kept.get(evaluation);
      try {
        await evaluation.answer.catch(() => {});
        // It may lack a write that was acknowledged before this caller asked.
        if (evaluation.isOutdated && evaluation.number <= arrival) continue;
        const answer = await evaluation.answer;
        if (evaluation.number <= arrival) answer.reuses++;
        accessIndex ??= answer.accessIndex;
        if (!wait || answer.index > wait.index || answer.accessIndex !== accessIndex) return answer;
        await firstOf(wait.signal, evaluation.outdated.signal);
        if (wait.signal.aborted) return answer;
      } finally {
        evaluation.release();
      }
    }
  }

  #begin(question: QueryRequest<T>): Evaluation<T> {
    const { key, call } = question;
    const caller = shareOf(call);
    const former = this.#justLeft.get(key) ?? this.#leftovers.get(key);
    this.#justLeft.delete(key);
    this.#leftovers.delete(key);
    const own: Leftovers = { caller, parts: new MappedParts(former?.parts), shared: [], answerBytes: 0 };
    const evaluation = new Evaluation<T>(async (self) => {
      try {
        return await inTurns(caller, this.#evaluating(question, self, own));
      } catch (error) {
        self.outdated.abort();
        throw error;
      } finally {
        own.parts.former = undefined;
        if (former) release(former);
        self.whenOutdated(() => {
          this.#evaluations.delete(key);
          this.#leave(key, own);
        });
      }
    });
    this.#evaluations.set(key, evaluation);
    return evaluation;
  }

  #leave(key: string, leftovers: Leftovers): void {
    if (leftovers.parts.bytes <= USEFUL_PARTS_BYTES && leftovers.shared.length === 0) return release(leftovers);
    this.#justLeft.set(key, leftovers);
    setImmediate(() => {
      if (this.#justLeft.get(key) !== leftovers) return;
      this.#justLeft.delete(key);
      const size = key.length + bytesOf(leftovers);
      if (size <= KEPT_BYTES) this.#leftovers.set(key, leftovers, { size });
      else release(leftovers);
    });
  }

  *#evaluating(question: QueryRequest<T>, evaluation: Evaluation<T>, own: Leftovers): Steps<Answer<T>> {
    const { caller } = own;
    const { store, clock } = this;
    const [readSet, state] = [new ReadSet(), store.state.clone()];
    const changed = (): void => evaluation.outdated.abort();
    const sharedSpans: ReadSet['sharedSpans'] = [];
    [readSet.parts, readSet.sharedSpans] = [own.parts, sharedSpans];
    evaluation.number = ++this.#begun;
    const value = yield* stepsOf(question.evaluate(readSet, state));
    const { index, accessIndex, filtered, spans, until } = readSet;

    const observers = new Map<Observer, () => void>();
    for (let start = 0; start < spans.length && !evaluation.isOutdated; start += SPANS_PER_STEP) {
      const { ignoresStatus } = question;
      const observer = { spans: spans.slice(start, start + SPANS_PER_STEP), ignoresStatus, changed };
      observers.set(observer, store.observe(observer));
      yield;
    }
    const forgetting = visiting(observers.values(), 1, (stop) => stop());
    evaluation.whenOutdated(() => void inTurns(caller, forgetting));
    for (const each of sharedSpans) {
      const shared = this.#sharedSpans.use(each, question.ignoresStatus);
      own.shared.push(shared);
      shared.listeners.add(changed);
      evaluation.whenOutdated(() => shared.listeners.delete(changed));
      yield* shared.observing();
    }
    const all = [...observers.keys(), ...own.shared.flatMap((shared) => shared.observers)];
    if (!evaluation.isOutdated && (yield* store.findingChangeSince(state, all))) changed();
    evaluation.until = until;
    const leftMs = until - clock.now().getTime();
    if (leftMs <= 0) changed();
    else if (Number.isFinite(leftMs)) evaluation.whenOutdated(clock.after(leftMs, changed));

    own.answerBytes = question.sizeOf(value);
    const size = bytesOf(own) + spans.length * SPAN_BYTES;
    // A part's result may be a closure that refers to the view. It outlives this evaluation, and must not keep this copy of
    // the state in memory, or the other parts with their text.
    if (own.parts.lists.size > 0) state.clear();
    [readSet.parts, readSet.sharedSpans, spans.length] = [undefined, undefined, 0];
    if (!evaluation.isOutdated && size <= KEPT_BYTES) {
      evaluation.users++;
      this.#kept.set(evaluation, true, { size });
      evaluation.whenOutdated(() => this.#kept.delete(evaluation));
    }
    return { value, index, accessIndex, filtered, reuses: 0 };
  }
}

function bytesOf({ answerBytes, parts, shared }: Leftovers): number {
  return shared.reduce((sum, { bytes }) => sum + bytes, 1 + answerBytes + parts.bytes);
}

function release({ shared, caller }: Leftovers): void {
  for (const each of shared) each.release(caller);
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

import { LRUCache } from 'lru-cache';
import { within } from '../../lib/async/steps.js';
import { boundedByMemory, MIB } from '../../lib/process/memory.js';
import type { Clock } from '../../lib/time/clock.js';
import type { Span } from '../../storage/index-keys.js';
import type { Store } from '../../storage/store.js';
import { ReadSet } from '../read-set.js';
import { type Answer, type QueryRequest, type Seen, SPAN_BYTES } from './request.js';

const CACHE_BYTES = boundedByMemory(128 * MIB);
const ENTRY_BYTES = 1024;
const LARGE_BYTES = 16 * 1024;
const SEEN_BYTES = 4 * 2 ** 20;

/** An evaluation that takes more steps than this is abandoned. `LongQueries` then runs the query in slices. */
const QUICK_STEPS = 32;

/** Thrown when a query takes too many steps. It is compared by identity, so one object is enough. */
export const TOO_LONG = new Error('the query takes too long for one turn of the event loop');

/** A parked caller. Exactly one of its functions is called, once. */
export interface Waiter<T> extends Seen {
  resolve(answer: Answer<T>): void;
  reject(error: unknown): void;
}

interface Entry<T> extends Answer<T> {
  readonly spans: readonly Span[];
  readonly until: number;
  stopObserving?: (() => void) | undefined;
}

/** The callers that are parked on one query. They share its evaluation and its answer. */
interface WaitGroup<T> {
  readonly question: QueryRequest<T>;
  readonly waiters: Set<Waiter<T>>;
  entry: Entry<T> | undefined;
}

/** Caches each answer until something in its read set changes, and parks callers that wait for such a change. */
export class AnswerCache<T> {
  hits = 0;
  misses = 0;
  readonly #groups = new Map<string, WaitGroup<T>>();
  readonly #cache: LRUCache<string, Entry<T>>;
  /**
   * The keys of large answers that were asked for once. A large answer is cached only on its second request, to reduce
   * garbage collection.
   */
  readonly #seen = new LRUCache<string, true>({ maxSize: SEEN_BYTES, sizeCalculation: (_, key) => 100 + key.length });

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {
    this.#cache = new LRUCache({
      maxSize: CACHE_BYTES,
      maxEntrySize: CACHE_BYTES / 4,
      dispose: (entry, key) => {
        if (this.#groups.get(key)?.entry !== entry) entry.stopObserving?.();
      },
    });
  }

  current(question: QueryRequest<T>): Answer<T> {
    return this.#entry(question);
  }

  /** Answers at once if the index is already higher. Returns a function that cancels the wait. */
  wait(question: QueryRequest<T>, waiter: Waiter<T>): () => void {
    const group = this.#groups.get(question.key) ?? { question, waiters: new Set(), entry: undefined };
    this.#groups.set(question.key, group);
    group.waiters.add(waiter);
    this.#serve(group, [waiter]);
    return () => this.#leave(group, waiter);
  }

  #serve(group: WaitGroup<T>, waiters: Iterable<Waiter<T>>): void {
    let entry: Entry<T>;
    try {
      entry = group.entry = this.#entry(group.question);
    } catch (error) {
      for (const waiter of waiters) {
        this.#leave(group, waiter);
        waiter.reject(error);
      }
      return;
    }
    this.#observe(group.question, entry);
    for (const waiter of waiters) {
      waiter.accessIndex ??= entry.accessIndex;
      if (entry.index <= waiter.index && entry.accessIndex === waiter.accessIndex) continue;
      this.#leave(group, waiter);
      waiter.resolve(entry);
    }
  }

  #leave(group: WaitGroup<T>, waiter: Waiter<T>): void {
    if (!group.waiters.delete(waiter) || group.waiters.size > 0) return;
    const { key } = group.question;
    this.#groups.delete(key);
    if (this.#cache.peek(key) !== group.entry) group.entry?.stopObserving?.();
  }

  #entry(question: QueryRequest<T>): Entry<T> {
    const { key } = question;
    const known = this.#cache.get(key) ?? this.#groups.get(key)?.entry;
    if (known && (known.until === Number.POSITIVE_INFINITY || known.until > this.clock.now().getTime())) {
      known.reuses++;
      this.hits++;
      return known;
    }
    if (known) {
      known.stopObserving?.();
      this.#outdate(key);
    }
    this.misses++;
    const readSet = new ReadSet();
    const finished = within(QUICK_STEPS, question.evaluate(readSet, this.store.state));
    if (!finished) throw TOO_LONG;
    const { value } = finished;
    const { index, accessIndex, filtered, spans, until } = readSet;
    const entry = { value, index, accessIndex, filtered, spans, until, reuses: 0 };
    const size = ENTRY_BYTES + key.length + entry.spans.length * SPAN_BYTES + question.sizeOf(value);
    if (size > LARGE_BYTES && !this.#seen.get(key)) this.#seen.set(key, true);
    else if (this.#cache.set(key, entry, { size }).has(key)) this.#observe(question, entry);
    return entry;
  }

  #observe({ key, ignoresStatus }: QueryRequest<T>, entry: Entry<T>): void {
    entry.stopObserving ??= this.store.observe({
      spans: entry.spans,
      ignoresStatus,
      changed: () => this.#outdate(key),
    });
  }

  #outdate(key: string): void {
    this.#cache.delete(key);
    const group = this.#groups.get(key);
    if (!group) return;
    group.entry = undefined;
    // Deferred to the next event-loop turn, so that the writes that caused the change are answered first.
    setImmediate(() => group.waiters.size > 0 && this.#serve(group, group.waiters));
  }
}

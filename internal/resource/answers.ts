import { LRUCache } from 'lru-cache';
import { boundedByMemory, MIB } from '../lib/process/memory.js';
import type { Clock } from '../lib/time/clock.js';
import type { Span } from '../storage/index-keys.js';
import type { Store } from '../storage/store.js';
import type { Call } from './access.js';
import { ReadSet } from './read-set.js';

const CACHE_BYTES = boundedByMemory(64 * MIB);
const ENTRY_BYTES = 1024;
const SPAN_BYTES = 256;
const LARGE_BYTES = 16 * 1024;
const SEEN_BYTES = 4 * 2 ** 20;

/** A query with all its arguments. Two with the same key must have the same answer. */
export interface Question<T> {
  readonly key: string;
  /** Only a change of data can alter the answer. */
  readonly ignoresStatus: boolean;
  evaluate(readSet: ReadSet): T;
}

export interface Answer<T> {
  readonly value: T;
  readonly index: number;
  /** That of the caller's permissions. */
  readonly accessIndex: number;
  /** Something was left out because the caller may not read it. */
  readonly filtered: boolean;
  /** How often it has been taken from the cache. */
  reuses: number;
}

/** One who waits for a higher index, or for other permissions. Exactly one of its functions is called, once. */
export interface Waiter<T> {
  readonly index: number;
  /** If absent, that of the answer as it stands when the wait begins. */
  accessIndex?: number | undefined;
  resolve(answer: Answer<T>): void;
  reject(error: unknown): void;
}

interface Entry<T> extends Answer<T> {
  readonly spans: readonly Span[];
  readonly until: number;
  stopObserving?: (() => void) | undefined;
}

/** Those who are parked on one question. They share its evaluation and its answer. */
interface Crowd<T> {
  readonly question: Question<T>;
  readonly waiters: Set<Waiter<T>>;
  entry: Entry<T> | undefined;
}

/** Keeps answers for as long as nothing that they read has changed, and parks those who wait for a change. */
export class Answers<T> {
  readonly #crowds = new Map<string, Crowd<T>>();
  readonly #cache: LRUCache<string, Entry<T>>;
  /** The keys of large answers. One is cached from its second asking: a stream of one-offs would keep the collector busy. */
  readonly #seen = new LRUCache<string, true>({ maxSize: SEEN_BYTES, sizeCalculation: (_, key) => 100 + key.length });

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    private readonly sizeOf: (value: T) => number,
  ) {
    this.#cache = new LRUCache({
      maxSize: CACHE_BYTES,
      maxEntrySize: CACHE_BYTES / 4,
      dispose: (entry, key) => {
        if (this.#crowds.get(key)?.entry !== entry) entry.stopObserving?.();
      },
    });
  }

  current(question: Question<T>): Answer<T> {
    return this.#entry(question);
  }

  /** Answers at once if the index is already higher. Returns a function that gives up the wait. */
  wait(question: Question<T>, waiter: Waiter<T>): () => void {
    const crowd = this.#crowds.get(question.key) ?? { question, waiters: new Set(), entry: undefined };
    this.#crowds.set(question.key, crowd);
    crowd.waiters.add(waiter);
    this.#serve(crowd, [waiter]);
    return () => this.#leave(crowd, waiter);
  }

  /** The first answer above an index, or the current one once the signal aborts. */
  next(question: Question<T>, { index, signal }: { index: number; signal: AbortSignal }): Promise<Answer<T>> {
    if (signal.aborted) return Promise.resolve(this.current(question));
    const done = new AbortController();
    return new Promise<Answer<T> | undefined>((resolve, reject) => {
      done.signal.addEventListener('abort', this.wait(question, { index, resolve, reject }));
      signal.addEventListener('abort', () => resolve(undefined), { signal: done.signal });
    })
      .finally(() => done.abort())
      .then((answer) => answer ?? this.current(question));
  }

  #serve(crowd: Crowd<T>, waiters: Iterable<Waiter<T>>): void {
    let entry: Entry<T>;
    try {
      entry = crowd.entry = this.#entry(crowd.question);
    } catch (error) {
      for (const waiter of waiters) {
        this.#leave(crowd, waiter);
        waiter.reject(error);
      }
      return;
    }
    this.#observe(crowd.question, entry);
    for (const waiter of waiters) {
      waiter.accessIndex ??= entry.accessIndex;
      if (entry.index <= waiter.index && entry.accessIndex === waiter.accessIndex) continue;
      this.#leave(crowd, waiter);
      waiter.resolve(entry);
    }
  }

  #leave(crowd: Crowd<T>, waiter: Waiter<T>): void {
    if (!crowd.waiters.delete(waiter) || crowd.waiters.size > 0) return;
    const { key } = crowd.question;
    this.#crowds.delete(key);
    if (this.#cache.peek(key) !== crowd.entry) crowd.entry?.stopObserving?.();
  }

  #entry(question: Question<T>): Entry<T> {
    const { key } = question;
    const known = this.#cache.get(key) ?? this.#crowds.get(key)?.entry;
    if (known && (known.until === Number.POSITIVE_INFINITY || known.until > this.clock.now().getTime())) {
      known.reuses++;
      return known;
    }
    if (known) {
      known.stopObserving?.();
      this.#outdate(key);
    }
    const readSet = new ReadSet();
    const value = question.evaluate(readSet);
    const { index, accessIndex, filtered, spans, until } = readSet;
    const entry = { value, index, accessIndex, filtered, spans, until, reuses: 0 };
    const size = ENTRY_BYTES + key.length + entry.spans.length * SPAN_BYTES + this.sizeOf(value);
    if (size > LARGE_BYTES && !this.#seen.get(key)) this.#seen.set(key, true);
    else if (this.#cache.set(key, entry, { size }).has(key)) this.#observe(question, entry);
    return entry;
  }

  #observe({ key, ignoresStatus }: Question<T>, entry: Entry<T>): void {
    entry.stopObserving ??= this.store.observe({
      spans: entry.spans,
      ignoresStatus,
      changed: () => this.#outdate(key),
    });
  }

  #outdate(key: string): void {
    this.#cache.delete(key);
    const crowd = this.#crowds.get(key);
    if (!crowd) return;
    crowd.entry = undefined;
    // The writers get their answers first.
    setImmediate(() => crowd.waiters.size > 0 && this.#serve(crowd, crowd.waiters));
  }
}

/** The part of a question's key that says who asks, and in which namespace. */
export function callerKey({ caller, namespace }: Call): string {
  return `${caller.system ? 's' : caller.token.length} ${caller.token}${namespace.length} ${namespace}`;
}

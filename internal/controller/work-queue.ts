import { Fifo } from '../lib/collections/fifo.js';
import { messageOf } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { type Clock, systemClock } from '../lib/time/clock.js';
import type { Series } from '../telemetry/series.js';
import type { Outcome } from './controller.js';

const FIRST_RETRY_MS = 10;
const LONGEST_RETRY_MS = 60_000;

type Work = (signal: AbortSignal) => Outcome;

export type Unfinished = Map<string, Promise<unknown>>;

export interface QueueOptions {
  readonly workers: number;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly log: Logger;
  /** Stops the queue permanently, and aborts the running work. */
  readonly signal: AbortSignal;
  /**
   * By key, the work that a stopped queue left running. The queues of successive terms share this map, so that a key
   * never runs twice at once.
   */
  readonly unfinished?: Unfinished;
  readonly times?: Series;
  readonly failures?: Series;
}

interface Item {
  work: Work;
  /** 'stale' means that the work is running, and its key was added again meanwhile. */
  phase: 'ready' | 'running' | 'stale' | 'sleeping';
  failures: number;
  /** Ends the sleep, or aborts the run. */
  cancel?: (() => void) | undefined;
  /** Settles when the latest run has ended. */
  run?: Promise<void>;
}

/**
 * How long to wait after this many consecutive failures. Jitter spreads out the retries of work that failed together.
 */
export function backOff(failures: number): number {
  return Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 2 ** (failures - 1)) * (1 - Math.random() / 4);
}

/**
 * A work queue by key. Duplicates are merged, a key has one worker at a time, and failures are retried with back-off.
 */
export class WorkQueue {
  readonly #items = new Map<string, Item>();
  readonly #ready = new Fifo<string>();
  readonly #busy = new Set<object>();
  #dispatchDue = false;
  lastFailure: { readonly key: string; readonly message: string; readonly time: Date } | undefined;

  constructor(private readonly options: QueueOptions) {
    options.signal.addEventListener('abort', () => {
      for (const [key, item] of this.#items) {
        item.cancel?.();
        if (item.run && (item.phase === 'running' || item.phase === 'stale')) this.#leaveUnfinished(key, item.run);
      }
      this.#items.clear();
    });
  }

  /** How many keys wait for a worker. */
  get depth(): number {
    return this.options.signal.aborted ? 0 : this.#ready.length;
  }

  /** How many keys failed at their last attempt, and will be retried. */
  get failing(): number {
    return [...this.#items.values()].filter(({ failures }) => failures > 0).length;
  }

  /** Runs the work as soon as a worker is free, cutting short any back-off. It replaces work waiting under that key. */
  add(key: string, work: Work): void {
    if (this.options.signal.aborted) return;
    const item = this.#items.get(key) ?? { work, phase: 'sleeping', failures: 0 };
    this.#items.set(key, item);
    item.work = work;
    if (item.phase === 'running') item.phase = 'stale';
    else if (item.phase === 'sleeping') this.#wake(key, item);
  }

  #leaveUnfinished(key: string, run: Promise<void>): void {
    const { unfinished } = this.options;
    unfinished?.set(key, run);
    void run.then(() => unfinished?.get(key) === run && unfinished.delete(key));
  }

  #wake(key: string, item: Item): void {
    item.cancel?.();
    item.phase = 'ready';
    this.#ready.push(key);
    this.#dispatchSoon();
  }

  // On a later turn of the event loop, so that a busy controller cannot starve requests.
  #dispatchSoon(): void {
    if (this.#dispatchDue) return;
    this.#dispatchDue = true;
    setImmediate(() => {
      this.#dispatchDue = false;
      while (this.#busy.size < this.options.workers && this.#ready.length > 0) {
        const key = this.#ready.shift() ?? '';
        const item = this.#items.get(key);
        if (item) item.run = this.#run(key, item);
      }
    });
  }

  async #run(key: string, item: Item): Promise<void> {
    const { clock, log, signal, timeoutMs } = this.options;
    const attempt = new AbortController();
    item.phase = 'running';
    item.cancel = () => attempt.abort();
    // Work that times out frees its worker but keeps its key, because a second run could conflict with the first.
    const freeWorker = this.#takeWorker();
    // The timeout uses real time. Otherwise a test that advances its fake clock would time out whatever is running.
    const cancelTimeout = systemClock.after(timeoutMs, () => {
      log.error({ key }, `no result after ${timeoutMs} ms: it will run again once it has returned`);
      attempt.abort(new Error(`no result after ${timeoutMs} ms`));
      freeWorker();
    });
    attempt.signal.addEventListener('abort', cancelTimeout);
    const start = performance.now();
    const delay = await this.#attempt(key, item, attempt.signal);
    this.options.times?.add(performance.now() - start);
    cancelTimeout();
    freeWorker();
    if (signal.aborted) return;
    item.cancel = undefined;
    if (isStale(item)) {
      this.#wake(key, item);
    } else if (delay === undefined) {
      this.#items.delete(key);
    } else {
      item.phase = 'sleeping';
      item.cancel = clock.after(delay, () => this.#wake(key, item));
    }
  }

  /** Returns a function that releases the worker. Only its first call has an effect. */
  #takeWorker(): () => void {
    const worker = {};
    this.#busy.add(worker);
    return () => this.#busy.delete(worker) && this.#dispatchSoon();
  }

  /** Resolves to the time until the next attempt, if there is to be one. */
  async #attempt(key: string, item: Item, attempt: AbortSignal): Promise<number | undefined> {
    const { clock, log, signal } = this.options;
    try {
      const earlier = this.options.unfinished?.get(key);
      if (earlier) await earlier.then(() => attempt.throwIfAborted());
      const result = await item.work(attempt);
      attempt.throwIfAborted();
      item.failures = 0;
      if (result?.kind === 'terminal') {
        this.lastFailure = { key, message: result.reason, time: clock.now() };
        log.error({ key, reason: result.reason }, 'failed for good');
      }
      if (result?.kind === 'at') return result.time.getTime() - clock.now().getTime();
      return result?.kind === 'after' ? result.ms : undefined;
    } catch (error) {
      const delay = backOff(++item.failures);
      this.options.failures?.add();
      this.lastFailure = { key, message: messageOf(error), time: clock.now() };
      if (!signal.aborted) log.warn({ key, err: error, failures: item.failures }, 'failed, and will try again');
      return delay;
    }
  }
}

// A function, because inline TypeScript would narrow `phase` to the value that it had before the `await`.
function isStale(item: Item): boolean {
  return item.phase === 'stale';
}

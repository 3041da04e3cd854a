import { shared } from '../lib/async/serial.js';
import { PraetorError } from '../lib/errors.js';
import { type Forwarded, forward, Interrupted, type Relayed } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';

/**
 * Each wait is twice as long as the last, so that an abandoned query soon ends by itself. The server also limits the
 * wait.
 */
const WAIT_MS = { first: 10_000, longest: 600_000 };
const SWEEP_EVERY_MS = 1000;
/** A server closes the connection of a peer that cancels more than 33 streams a second. A released server gets a stream for each query. */
const CANCELS_PER_SWEEP = 15;

/** The abort reason for a wait that has timed out and still needs an answer. */
export const TIME_IS_UP = Symbol('the wait is over');

/** A GET without ?index and ?wait. Reads with the same key have the same answer. */
export interface Read extends Forwarded {
  readonly key: string;
}

interface SharedQuery {
  readonly waiters: Set<(answer: Promise<Relayed>) => void>;
  readonly cancellation: AbortController;
  /** Gives the answer for a waiter that times out before the server has answered. */
  readonly unchanged: () => Promise<Relayed>;
}

/** Lets all blocking queries with the same key and index share one query to a server. */
export class SingleFlight {
  readonly #singleFlight = new Map<string, SharedQuery>();
  // A query with no waiters is kept briefly, since a client that polls is about to ask again.
  readonly #sweeper = setInterval(() => this.#sweep(), SWEEP_EVERY_MS).unref();

  constructor(private readonly link: ServerLink) {}

  /** How many queries are parked on a server. */
  get size(): number {
    return this.#singleFlight.size;
  }

  /** Resolves to the server's answer, or ends once the signal aborts. */
  wait(read: Read, index: number, waiting: AbortSignal): Promise<Relayed> {
    if (waiting.aborted) return forward(this.link, read, waiting.reason === TIME_IS_UP ? undefined : waiting);
    const key = `${index} ${read.key}`;
    const { waiters, unchanged } = this.#singleFlight.get(key) ?? this.#launch(key, { ...read, isShared: true }, index);
    return new Promise((resolve, reject) => {
      const land = (answer: Promise<Relayed>): void => {
        waiting.removeEventListener('abort', giveUp);
        waiters.delete(land);
        resolve(answer);
      };
      const giveUp = (): void => {
        waiters.delete(land);
        if (waiting.reason === TIME_IS_UP) resolve(unchanged());
        else reject(new PraetorError('canceled', 'the query was given up'));
      };
      waiters.add(land);
      waiting.addEventListener('abort', giveUp, { once: true });
    });
  }

  close(): void {
    clearInterval(this.#sweeper);
  }

  #launch(key: string, read: Read, index: number): SharedQuery {
    let known: Relayed | undefined;
    const fetch = shared(() => forward(this.link, read));
    const unchanged = async (): Promise<Relayed> => {
      const answer = known ?? (await fetch());
      if (answer.index === index && !answer.isLeaderless && !/[?&]consistent\b/.test(read.path)) known = answer;
      return answer;
    };
    const query: SharedQuery = { waiters: new Set(), cancellation: new AbortController(), unchanged };
    this.#singleFlight.set(key, query);
    const { signal } = query.cancellation;
    const fly = async (waitMs: number): Promise<Relayed> => {
      const path = `${read.path}${read.path.includes('?') ? '&' : '?'}index=${BigInt(index)}&wait=${waitMs}ms`;
      const start = performance.now();
      const answer = await forward(this.link, { ...read, path, isParked: true }, signal);
      const hasTimedOut = answer.index === index && !answer.isLeaderless && performance.now() - start >= waitMs;
      known = undefined;
      return hasTimedOut && query.waiters.size > 0 ? await fly(Math.min(2 * waitMs, WAIT_MS.longest)) : answer;
    };
    const answer = fly(WAIT_MS.first).catch((error: unknown) => {
      known = undefined;
      return error instanceof Interrupted ? forward(this.link, read, signal) : Promise.reject(error);
    });
    const end = (): void => {
      if (this.#singleFlight.get(key) === query) this.#singleFlight.delete(key);
      for (const land of [...query.waiters]) land(answer);
    };
    answer.then(end, end);
    return query;
  }

  #sweep(): void {
    const abandoned = [...this.#singleFlight].filter(([, { waiters }]) => waiters.size === 0);
    for (const [key, { cancellation }] of abandoned.slice(0, CANCELS_PER_SWEEP)) {
      this.#singleFlight.delete(key);
      cancellation.abort();
    }
  }
}

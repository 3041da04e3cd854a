import { LRUCache } from 'lru-cache';
import { BACKGROUND_HEADER } from '../gateway/common-params.js';
import { Listeners, until } from '../lib/async/listeners.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { forward, type Relayed } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import type { Read, SingleFlight } from './single-flight.js';

const MAX_ENTRIES = 2048;
const MAX_BYTES = 128 * 2 ** 20;
const UNUSED_MS = 72 * 3_600_000;
const RETRY_MS = 1000;

/**
 * The limits from Cache-Control. They apply only to answers without an index, which no blocking query can keep current.
 */
interface Freshness {
  readonly maxAgeMs: number;
  readonly staleIfErrorMs: number;
}

export interface CachedAnswer {
  readonly answer: Relayed;
  readonly isHit: boolean;
  readonly ageMs: number;
}

class CacheEntry {
  readonly changes = new Listeners();
  readonly lifetime = new AbortController();
  /** When the answer was last known to be current. Undefined while a blocking query keeps it current. */
  currentAt: number | undefined = performance.now();

  constructor(public answer: Relayed) {}

  get ageMs(): number {
    return this.currentAt === undefined ? 0 : performance.now() - this.currentAt;
  }
}

/**
 * A client agent's cache for ?cached. Blocking queries keep the answers current, and they are still served during an
 * outage.
 */
export class AgentCache {
  readonly #cache = new LRUCache<string, CacheEntry>({
    max: MAX_ENTRIES,
    maxSize: MAX_BYTES,
    sizeCalculation: ({ answer }, key) => answer.bytes + key.length,
    ttl: UNUSED_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: ({ lifetime }) => lifetime.abort(),
  });

  constructor(
    private readonly link: ServerLink,
    private readonly singleFlight: SingleFlight,
  ) {}

  async get(read: Read, { maxAgeMs, staleIfErrorMs }: Freshness): Promise<CachedAnswer> {
    const entry = this.#cache.get(read.key);
    if (entry && (entry.answer.index > 0 || entry.ageMs < maxAgeMs)) return hit(entry);
    const mayStandIn = entry && entry.ageMs <= staleIfErrorMs;
    const answer = await forward(this.link, { ...read, isShared: true }).catch((error: unknown) =>
      mayStandIn ? undefined : Promise.reject(error),
    );
    if (entry && mayStandIn && (!answer || answer.status >= 500)) return hit(entry);
    if (answer?.isCacheable && answer.status === 200) this.#keep(read, answer);
    return { answer: answer as Relayed, isHit: false, ageMs: 0 };
  }

  /**
   * As `get`, but waits until the index is above this one or the signal aborts. Resolves to undefined if the answer is
   * not cached.
   */
  async after(read: Read, index: number, waiting: AbortSignal): Promise<CachedAnswer | undefined> {
    const entry = this.#cache.get(read.key);
    if (!entry?.answer.index) return undefined;
    const { accessIndex } = entry.answer;
    const hasNews = (): boolean => entry.answer.index > index || entry.answer.accessIndex !== accessIndex;
    await until(() => hasNews() || entry.lifetime.signal.aborted, entry.changes.subscribe, waiting);
    return entry.lifetime.signal.aborted ? undefined : hit(entry);
  }

  close(): void {
    this.#cache.clear();
  }

  #keep(read: Read, answer: Relayed): void {
    if (this.#cache.peek(read.key)?.answer.index) return;
    const entry = new CacheEntry(answer);
    entry.lifetime.signal.addEventListener('abort', () => entry.changes.tell());
    if (this.#cache.set(read.key, entry).has(read.key) && answer.index > 0)
      void this.#follow({ ...read, isShared: true, headers: { ...read.headers, [BACKGROUND_HEADER]: '1' } }, entry);
  }

  async #follow(read: Read, entry: CacheEntry): Promise<void> {
    const { signal } = entry.lifetime;
    while (!signal.aborted) {
      // After an outage the servers may have a different state with lower indexes, so the first query does not block.
      const isCurrent = entry.currentAt === undefined;
      const asked = isCurrent
        ? this.singleFlight.wait(withAccessIndex(read, entry.answer), entry.answer.index, signal)
        : forward(this.link, read, signal);
      const answer = await asked.catch(() => undefined);
      if (signal.aborted) return;
      if (!answer || answer.status >= 500 || answer.status === 429 || answer.isLeaderless) {
        entry.currentAt ??= performance.now();
        await sleep(systemClock, RETRY_MS * (1 + Math.random()), signal);
      } else if (answer.status !== 200) {
        // The server refused the query, for example for a revoked token. The next request gets that error from the
        // server.
        this.#cache.delete(read.key);
      } else {
        entry.currentAt = undefined;
        entry.answer = answer;
        entry.changes.tell();
      }
    }
  }
}

function withAccessIndex(read: Read, { accessIndex }: Relayed): Read {
  if (!accessIndex) return read;
  return { ...read, key: `${accessIndex} ${read.key}`, path: `${read.path}&access-index=${accessIndex}` };
}

function hit({ answer, ageMs }: CacheEntry): CachedAnswer {
  return { answer, isHit: true, ageMs };
}

export function parseFreshness(cacheControl: string): Freshness {
  const msOf = (directive: string): number | undefined => {
    const seconds = new RegExp(`(?:^|[\\s,])${directive}=(\\d+)`, 'i').exec(cacheControl)?.[1];
    return seconds === undefined ? undefined : Number(seconds) * 1000;
  };
  const maxAgeMs = /must-revalidate/i.test(cacheControl) ? 0 : (msOf('max-age') ?? Number.POSITIVE_INFINITY);
  return { maxAgeMs, staleIfErrorMs: msOf('stale-if-error') ?? 0 };
}

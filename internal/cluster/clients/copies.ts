import { LRUCache } from 'lru-cache';
import { UPKEEP_HEADER } from '../../gateway/common-params.js';
import { sleep, systemClock } from '../../lib/clock.js';
import { Listeners, until } from '../../lib/listeners.js';
import type { Flights, Read } from './flights.js';
import { forward, type Relayed } from './forwarding.js';
import type { ServerLink } from './server-link.js';

const MAX_COPIES = 2048;
const MAX_BYTES = 128 * 2 ** 20;
const UNUSED_MS = 72 * 3_600_000;
const RETRY_MS = 1000;

/** What Cache-Control allows. It counts only for an answer that has no index to be followed by. */
interface Freshness {
  readonly maxAgeMs: number;
  readonly staleIfErrorMs: number;
}

export interface Copied {
  readonly answer: Relayed;
  readonly isHit: boolean;
  readonly ageMs: number;
}

class Copy {
  readonly changes = new Listeners();
  readonly lifetime = new AbortController();
  /** When it was last known to be right. Nothing while a parked query vouches for it. */
  rightAt: number | undefined = performance.now();

  constructor(public answer: Relayed) {}

  get ageMs(): number {
    return this.rightAt === undefined ? 0 : performance.now() - this.rightAt;
  }
}

/** A client agent's answers for ?cached. They follow the servers in the background, and outlast an outage. */
export class Copies {
  readonly #copies = new LRUCache<string, Copy>({
    max: MAX_COPIES,
    maxSize: MAX_BYTES,
    sizeCalculation: ({ answer }, key) => answer.bytes + key.length,
    ttl: UNUSED_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: ({ lifetime }) => lifetime.abort(),
  });

  constructor(
    private readonly link: ServerLink,
    private readonly flights: Flights,
  ) {}

  async get(read: Read, { maxAgeMs, staleIfErrorMs }: Freshness): Promise<Copied> {
    const copy = this.#copies.get(read.key);
    if (copy && (copy.answer.index > 0 || copy.ageMs < maxAgeMs)) return hit(copy);
    const mayStandIn = copy && copy.ageMs <= staleIfErrorMs;
    const answer = await forward(this.link, read).catch((error: unknown) =>
      mayStandIn ? undefined : Promise.reject(error),
    );
    if (copy && mayStandIn && (!answer || answer.status >= 500)) return hit(copy);
    if (answer?.isCacheable && answer.status === 200) this.#keep(read, answer);
    return { answer: answer as Relayed, isHit: false, ageMs: 0 };
  }

  /** As `get`, once the index is above this one or `patience` has aborted. Nothing if there is no copy to wait on. */
  async after(read: Read, index: number, patience: AbortSignal): Promise<Copied | undefined> {
    const copy = this.#copies.get(read.key);
    if (!copy?.answer.index) return undefined;
    const { accessIndex } = copy.answer;
    const hasNews = (): boolean => copy.answer.index > index || copy.answer.accessIndex !== accessIndex;
    await until(() => hasNews() || copy.lifetime.signal.aborted, copy.changes.subscribe, patience);
    return copy.lifetime.signal.aborted ? undefined : hit(copy);
  }

  close(): void {
    this.#copies.clear();
  }

  #keep(read: Read, answer: Relayed): void {
    if (this.#copies.peek(read.key)?.answer.index) return;
    const copy = new Copy(answer);
    copy.lifetime.signal.addEventListener('abort', () => copy.changes.tell());
    if (this.#copies.set(read.key, copy).has(read.key) && answer.index > 0)
      void this.#follow({ ...read, headers: { ...read.headers, [UPKEEP_HEADER]: '1' } }, copy);
  }

  async #follow(read: Read, copy: Copy): Promise<void> {
    const { signal } = copy.lifetime;
    while (!signal.aborted) {
      // After an outage the state may be another, with lower indexes, so it is read afresh before it is waited on.
      const isVouchedFor = copy.rightAt === undefined;
      const asked = isVouchedFor
        ? this.flights.wait(withAccessIndex(read, copy.answer), copy.answer.index, signal)
        : forward(this.link, read, signal);
      const answer = await asked.catch(() => undefined);
      if (signal.aborted) return;
      if (!answer || answer.status >= 500 || answer.status === 429 || answer.isLeaderless) {
        copy.rightAt ??= performance.now();
        await sleep(systemClock, RETRY_MS * (1 + Math.random()), signal);
      } else if (answer.status !== 200) {
        // Its token was revoked, say. The next request gets that from the server.
        this.#copies.delete(read.key);
      } else {
        copy.rightAt = undefined;
        copy.answer = answer;
        copy.changes.tell();
      }
    }
  }
}

function withAccessIndex(read: Read, { accessIndex }: Relayed): Read {
  if (!accessIndex) return read;
  return { ...read, key: `${accessIndex} ${read.key}`, path: `${read.path}&access-index=${accessIndex}` };
}

function hit({ answer, ageMs }: Copy): Copied {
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

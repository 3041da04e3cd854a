import { LRUCache } from 'lru-cache';
import { failureLogger } from '../lib/async/repeat.js';
import { hasCode, messageOf } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { TokenBucket } from '../lib/time/token-bucket.js';
import type { Client, EventInput } from '../resource/client.js';
import { ResourceEvent } from '../resource/event-type.js';
import type { Resource, ResourceId } from '../storage/resource.js';

export const RECONCILE_FAILED = 'ReconcileFailed';
/** A failing reconcile is retried many times in its first seconds. Its repeats are counted, and recorded together. */
const REPEAT_MS = 5000;
/** When all of a controller's resources fail at once, their events must not crowd out other writes. */
const FAILURES_PER_SECOND = 20;

/** Records one controller's events. It never rejects. */
export class EventRecorder {
  readonly #failures = new LRUCache<string, { readonly message: string; readonly at: number; unrecorded: number }>({
    // With `max` in place of these, room for all entries would be allocated at once, for every controller.
    maxSize: 10_000,
    sizeCalculation: () => 1,
  });
  readonly #budget = new TokenBucket(FAILURES_PER_SECOND, 5 * FAILURES_PER_SECOND);
  readonly #logFailure: (error: unknown) => void;

  constructor(
    private readonly client: Client,
    private readonly source: string,
    private readonly signal: AbortSignal,
    log: Logger,
  ) {
    this.#logFailure = failureLogger(log, 'warn', 'an event could not be recorded');
  }

  async record(about: ResourceId, event: EventInput): Promise<void> {
    await this.client.recordEvent(about, { ...event, source: this.source }).catch((error: unknown) => {
      if (!hasCode(error, 'not_found') && !this.signal.aborted) this.#logFailure(error);
    });
  }

  /** A conflict passes at the next attempt, and an outage would fail the event too. */
  recordFailure({ id: about, generation }: Resource, error: unknown): void {
    if (hasCode(error, 'aborted') || hasCode(error, 'unavailable') || about.type === ResourceEvent.id) return;
    const [message, now] = [messageOf(error), performance.now()];
    const last = this.#failures.get(generation);
    const repeated = last?.message === message ? last : undefined;
    if (repeated) repeated.unrecorded++;
    if ((repeated && now - repeated.at < REPEAT_MS) || !this.#budget.hasRoom()) return;
    this.#budget.take();
    this.#failures.set(generation, { message, at: now, unrecorded: 0 });
    const event = {
      reason: RECONCILE_FAILED,
      message,
      warning: true,
      source: this.source,
      count: repeated?.unrecorded,
    };
    // The reconcile's own failure has been logged.
    this.client.recordEvent(about, event).catch(() => {});
  }
}

import type { Task } from '../../gen/praetor/sync/v1/sync_pb.js';
import { sameData } from '../lib/collections/plain-data.js';
import { parseCron, type Schedule } from '../lib/time/cron.js';
import type { BufferPeriod } from './config/parts.js';
import type { Inputs } from './inputs.js';

const RETRY_MS = { first: 1000, longest: 5 * 60_000 };
const NEVER = Number.POSITIVE_INFINITY;

type Seen = Pick<Inputs, 'trigger' | 'variables'>;

/** When one task is to run next. Times are in milliseconds since 1970. */
export class Timing {
  readonly #schedule: Schedule | undefined;
  readonly #buffer: BufferPeriod;
  /** A first run, a retry or a scheduled one. */
  #owedAt: number;
  #failures = 0;
  #seen: string | undefined;
  /** That of the last run, once that is known to have succeeded. */
  #applied: string | undefined;
  /** The first and last times of the changes that no run has applied yet. */
  #burst: { first: number; last: number } | undefined;
  /** No run starts sooner, not even one that is owed. */
  #heldUntil = 0;
  /** During an outage: the inputs from before it, if they count. */
  #outage: { readonly before: Seen | undefined } | undefined;

  constructor({ cron, bufferPeriod }: Task, usual: BufferPeriod, runsAtOnce: boolean, now: number) {
    this.#schedule = cron ? parseCron(cron) : undefined;
    this.#buffer = bufferPeriod ?? usual;
    this.#owedAt = runsAtOnce || !cron ? now : this.#scheduledAfter(now);
  }

  get dueAt(): number {
    return Math.max(this.#heldUntil, Math.min(this.#owedAt, this.#burstEndsAt));
  }

  get #burstEndsAt(): number {
    if (!this.#burst || this.#seen === this.#applied) return NEVER;
    const { enabled, minMs, maxMs } = this.#buffer;
    return enabled ? Math.min(this.#burst.last + minMs, this.#burst.first + maxMs) : 0;
  }

  /**
   * An agent that has just restarted has critical checks until their first probe. So unless the next inputs equal
   * these, they get the buffer period to settle.
   */
  noteOutage(before?: Seen): void {
    this.#outage = { before };
  }

  /** Told of the inputs whenever the condition's value may have changed, also during a run. */
  saw({ trigger, variables }: Seen, now: number): void {
    const { before } = this.#outage ?? {};
    if (this.#outage && this.#buffer.enabled && !(before?.trigger === trigger && sameData(before.variables, variables)))
      this.#heldUntil = now + this.#buffer.minMs;
    this.#outage = undefined;
    if (this.#schedule || trigger === this.#seen) return;
    this.#seen = trigger;
    this.#burst = trigger === this.#applied ? undefined : { first: this.#burst?.first ?? now, last: now };
  }

  /** Returns what to call when the run has ended. */
  start(): (hasSucceeded: boolean, now: number) => void {
    const trigger = this.#seen;
    [this.#burst, this.#applied] = [undefined, undefined];
    return (hasSucceeded, now) => {
      this.#failures = hasSucceeded ? 0 : this.#failures + 1;
      this.#applied = hasSucceeded ? trigger : undefined;
      if (this.#seen === this.#applied) this.#burst = undefined;
      const pause = Math.min(RETRY_MS.longest, RETRY_MS.first * 2 ** (this.#failures - 1));
      this.#owedAt = Math.min(this.#scheduledAfter(now), hasSucceeded ? NEVER : now + pause);
    };
  }

  #scheduledAfter(now: number): number {
    return this.#schedule?.(new Date(now))?.getTime() ?? NEVER;
  }
}

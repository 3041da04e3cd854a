import type { ControllerContext, Outcome } from './controller.js';
import { WorkQueue } from './work-queue.js';

/** What `startQueue` takes. */
export interface QueueDefinition {
  /** How many keys may be reconciled at once: 4 by default. No key ever has two workers. */
  readonly workers?: number;
  /** If it throws, it is called again with back-off. `signal` aborts after a minute, or with the context's. */
  reconcile(key: string, signal: AbortSignal): Outcome;
}

/**
 * A controller's work queue, for a runnable that reconciles things outside Praetor. It returns the function that enqueues
 * a key. Duplicates are merged, and the queue stops when the context's signal aborts.
 */
export function startQueue(
  { clock, log, signal }: Pick<ControllerContext, 'clock' | 'log' | 'signal'>,
  { workers = 4, reconcile }: QueueDefinition,
): (key: string) => void {
  const queue = new WorkQueue({ workers, timeoutMs: 60_000, clock, log, signal });
  return (key) => queue.add(key, (attempt) => reconcile(key, attempt));
}

import { LRUCache } from 'lru-cache';
import { messageOf } from '../errors.js';
import type { Logger } from '../telemetry/logger.js';
import { sleep, systemClock } from '../time/clock.js';

/** Runs `step` again and again, with a pause between, until the signal aborts. */
export async function repeat(
  pauseMs: number,
  signal: AbortSignal,
  step: () => Promise<unknown>,
  failed: (error: unknown) => void,
): Promise<void> {
  while (!signal.aborted) {
    await step().catch((error: unknown) => signal.aborted || failed(error));
    await sleep(systemClock, pauseMs, signal);
  }
}

const QUIET_MS = 30_000;

/** Returns a function that logs a failure, but the same one at most twice a minute. */
export function failureLogger(
  log: Logger,
  level: 'debug' | 'info' | 'warn' | 'error',
  message: string,
): (error: unknown) => void {
  const said = new LRUCache<string, true>({ max: 64, ttl: QUIET_MS });
  return (error) => {
    const reason = messageOf(error);
    if (said.has(reason)) return;
    said.set(reason, true);
    log[level]({ reason }, message);
  };
}

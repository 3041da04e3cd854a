import { LRUCache } from 'lru-cache';
import { messageOf } from '../errors.js';
import type { Logger } from '../telemetry/logger.js';
import { sleep, systemClock, untilMultiple } from '../time/clock.js';

/** Runs `step` again and again, with a pause between, until the signal aborts. */
export async function repeat(
  pauseMs: number | (() => number),
  signal: AbortSignal,
  step: () => Promise<unknown>,
  failed: (error: unknown) => void,
): Promise<void> {
  while (!signal.aborted) {
    await step().catch((error: unknown) => signal.aborted || failed(error));
    await sleep(systemClock, typeof pauseMs === 'number' ? pauseMs : pauseMs(), signal);
  }
}

/** As `repeat`, but each run starts at a multiple of the period. An idle process then wakes once for many such loops. */
export function repeatAligned(
  periodMs: number,
  signal: AbortSignal,
  step: () => Promise<unknown>,
  failed: (error: unknown) => void,
): Promise<void> {
  return repeat(() => untilMultiple(periodMs, performance.now()), signal, step, failed);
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

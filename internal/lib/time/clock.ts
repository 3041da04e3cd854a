/** Time, as controllers and commands see it. Tests replace it with a fake. */
export interface Clock {
  now(): Date;
  /** Calls back once, after `ms` milliseconds. Returns a function that cancels the call. */
  after(ms: number, callback: () => void): () => void;
}

// setTimeout fires at once when given more than this.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => new Date(),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer =
        left > LONGEST_TIMER_MS
          ? setTimeout(arm, LONGEST_TIMER_MS, left - LONGEST_TIMER_MS)
          : setTimeout(callback, left);
    };
    arm(Math.max(0, ms));
    return () => clearTimeout(timer);
  },
};

/** Resolves after `ms` milliseconds, or as soon as the signal aborts. */
export function sleep(clock: Pick<Clock, 'after'>, ms: number, signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      cancel();
      signal.removeEventListener('abort', finish);
      resolve();
    };
    const cancel = clock.after(ms, finish);
    signal.addEventListener('abort', finish);
  });
}

/** A timer may fire this much early. */
const TIMER_SLACK_MS = 2;

/** The time until `now` is next a multiple of the period. Loops that wait for this wake the process together. */
export function untilMultiple(periodMs: number, now: number): number {
  return Math.ceil(periodMs + TIMER_SLACK_MS - ((now + TIMER_SLACK_MS) % periodMs));
}

/** Runs a task with a signal that aborts after `ms` of real time, or when `lifetime` aborts. */
export async function withDeadline<T>(
  ms: number,
  lifetime: AbortSignal,
  task: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const deadline = new AbortController();
  const abort = (): void => deadline.abort();
  const cancel = systemClock.after(ms, abort);
  lifetime.addEventListener('abort', abort);
  if (lifetime.aborted) abort();
  try {
    return await task(deadline.signal);
  } finally {
    cancel();
    lifetime.removeEventListener('abort', abort);
  }
}

/** Runs tasks until the first one ends, and then aborts the others. */
export async function race(
  lifetime: AbortSignal,
  ...tasks: ((signal: AbortSignal) => Promise<unknown>)[]
): Promise<void> {
  const over = new AbortController();
  const end = (): void => over.abort();
  lifetime.addEventListener('abort', end, { signal: over.signal });
  if (!lifetime.aborted) await Promise.race(tasks.map((task) => task(over.signal))).finally(end);
}

// Attributes the main thread's time to requests. Only synchronous work is measured, so a wait costs nothing.
import { isSteps, type Steps } from '../async/steps.js';

/** What the work for one request is charged to. It may outlive the request, as when a shared query runs again. */
export interface Account {
  /** The IP address of the request's client. */
  readonly address: string;
  /** Both are `performance.now()` values. */
  charge(start: number, end: number): void;
}

/** Work that runs inside charged work has been charged already. */
let isCharging = false;

/** Runs `work`, and charges the time that it takes. The argument saves a hot path a closure. */
export function charged<T, A = undefined>(account: Account | undefined, work: (argument: A) => T, argument?: A): T {
  if (!account || isCharging) return work(argument as A);
  isCharging = true;
  const start = performance.now();
  try {
    return work(argument as A);
  } finally {
    isCharging = false;
    account.charge(start, performance.now());
  }
}

/** As `charged`, for work that may return steps. Each step is charged too. */
export function chargedSteps<T>(account: Account | undefined, work: () => T | Steps<T>): T | Steps<T> {
  const result = charged(account, work);
  return account && isSteps(result) ? charging(account, result) : result;
}

function* charging<T>(account: Account, steps: Steps<T>): Steps<T> {
  for (;;) {
    const step = charged(account, () => steps.next());
    if (step.done) return step.value;
    yield;
  }
}

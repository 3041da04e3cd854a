import { createContext, Script } from 'node:vm';

/** How many times a task is tried if it times out only because the process got no CPU. */
const ATTEMPTS = 4;

export class TooSlow extends Error {
  constructor() {
    super('it takes too long');
  }
}

/**
 * Returns a function that gives the milliseconds for which this process has run since this call, without time spent
 * waiting for a CPU.
 */
export function stopwatch(): () => number {
  const [start, usage] = [performance.now(), process.cpuUsage()];
  return () => {
    const { user, system } = process.cpuUsage(usage);
    return Math.min(performance.now() - start, (user + system) / 1000);
  };
}

let timed: { script: Script; context: { task?: (() => unknown) | undefined } } | undefined;

/**
 * Runs a synchronous task that has no side effects, and interrupts it after `ms`. Only the timeout of a `vm` script can
 * do that.
 */
export function withinTime<T>(ms: number, task: () => T): T {
  timed ??= { script: new Script('task()'), context: createContext({}) };
  timed.context.task = task;
  const spentMs = stopwatch();
  try {
    for (let attempt = 0; attempt === 0 || (attempt < ATTEMPTS && spentMs() < ms / 2); attempt++) {
      try {
        return timed.script.runInContext(timed.context, { timeout: ms });
      } catch (error) {
        // The error is created in the script's own context, so it is not an instance of this context's `Error`.
        if (Object(error).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
      }
    }
    throw new TooSlow();
  } finally {
    timed.context.task = undefined;
  }
}

import { createContext, Script } from 'node:vm';

/** How often a job is tried if the machine keeps it from running. */
const ATTEMPTS = 4;

export class TooSlow extends Error {
  constructor() {
    super('it takes too long');
  }
}

/**
 * Returns a function that says for how many milliseconds this process has run since this call. Waiting for a processor
 * is left out.
 */
export function stopwatch(): () => number {
  const [start, usage] = [performance.now(), process.cpuUsage()];
  return () => {
    const { user, system } = process.cpuUsage(usage);
    return Math.min(performance.now() - start, (user + system) / 1000);
  };
}

let timed: { script: Script; context: { job?: (() => unknown) | undefined } } | undefined;

/**
 * Runs a synchronous job that has no side effects, and cuts it short after `ms`. Only a script's timeout can do that.
 */
export function withinTime<T>(ms: number, job: () => T): T {
  timed ??= { script: new Script('job()'), context: createContext({}) };
  timed.context.job = job;
  const spentMs = stopwatch();
  try {
    for (let attempt = 0; attempt === 0 || (attempt < ATTEMPTS && spentMs() < ms / 2); attempt++) {
      try {
        return timed.script.runInContext(timed.context, { timeout: ms });
      } catch (error) {
        // It is made in the script's own context, and so is no Error here.
        if (Object(error).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
      }
    }
    throw new TooSlow();
  } finally {
    timed.context.job = undefined;
  }
}

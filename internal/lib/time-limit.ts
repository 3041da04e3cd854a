import { createContext, Script } from 'node:vm';

export class TooSlow extends Error {
  constructor() {
    super('it takes too long');
  }
}

let timed: { script: Script; context: { job?: (() => unknown) | undefined } } | undefined;

/** Runs a synchronous job, and cuts it short after `ms`. Only a script's timeout can do that. */
export function withinTime<T>(ms: number, job: () => T): T {
  timed ??= { script: new Script('job()'), context: createContext({}) };
  timed.context.job = job;
  try {
    return timed.script.runInContext(timed.context, { timeout: ms });
  } catch (error) {
    // It is made in the script's own context, and so is no Error here.
    throw Object(error).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT' ? new TooSlow() : error;
  } finally {
    timed.context.job = undefined;
  }
}

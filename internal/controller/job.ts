import type { ControllerContext, Outcome } from './controller.js';
import { contextOf, type Environment } from './runner.js';
import { WorkQueue } from './work-queue.js';

/** A controller whose causes are all outside the store. It runs on the leader, and starts again if it throws. */
export interface Job {
  readonly name: string;
  /** It may run until `signal` aborts. */
  run(context: ControllerContext): Outcome;
}

export function runJob({ name, run }: Job, environment: Environment, signal: AbortSignal): void {
  const log = environment.log.child({ controller: name });
  const queue = new WorkQueue({
    workers: 1,
    timeoutMs: Number.POSITIVE_INFINITY,
    clock: environment.clock,
    log,
    signal,
  });
  queue.add('run', () => run(contextOf(environment, log, signal)));
}

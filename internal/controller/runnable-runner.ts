import { setMaxListeners } from 'node:events';
import { contextOf, type Environment } from './environment.js';
import { follow } from './follow.js';
import { addReport } from './reports.js';
import type { Runnable } from './runnable.js';
import { type Unfinished, WorkQueue } from './work-queue.js';

/** Runs one runnable until the signal aborts. It is a work queue with a single key. */
export function startRunnable(
  runnable: Runnable,
  environment: Environment,
  signal: AbortSignal,
  unfinished: Unfinished,
): void {
  const { name, watches = [] } = runnable;
  const { clock, watch, reports } = environment;
  const log = environment.log.child({ controller: name });
  setMaxListeners(0, signal);
  const queue = new WorkQueue({ workers: 1, timeoutMs: Number.POSITIVE_INFINITY, clock, log, signal, unfinished });
  let runs = 0;
  const enqueue = (): void =>
    queue.add('run', () => {
      runs++;
      return runnable.run(contextOf(environment, log, signal));
    });
  addReport(reports, { name, type: '', queues: [queue], runs: () => runs }, signal);
  for (const type of watches) void follow(type, { watch, log, signal }, enqueue, enqueue);
  enqueue();
}

import { invalid } from '../lib/errors.js';
import type { ResourceType } from '../resource/contracts.js';
import type { ControllerContext, Outcome } from './controller.js';

/** Background work that is not about one resource: a loop, a periodic task, or a task over all resources of a type. */
export interface Runnable {
  /** Unique among the controllers and runnables of all modules, such as "ops/report". */
  readonly name: string;
  /** By default it runs on the leader only. */
  readonly placement?: 'leader' | 'each-server';
  /** It runs again after a change to any resource of these types. Several changes may be merged into one run. */
  readonly watches?: readonly ResourceType[];
  /**
   * Called when this server starts or becomes the leader, and never twice at once. It has no time limit, and must
   * return once `context.signal` aborts. If it throws, it is called again with back-off. To be called again later,
   * return `requeueAfter` or `requeueAt`.
   */
  run(context: ControllerContext): Outcome;
}

/** Defines a runnable. List it in a module to have it run. */
export function defineRunnable(runnable: Runnable): Runnable {
  if (!runnable.name) throw invalid('a runnable needs a name');
  return runnable;
}

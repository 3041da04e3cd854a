import { invalid } from '../lib/errors.js';
import type { ResourceType } from '../resource/contracts.js';
import type { Storage } from '../storage/storage.js';
import type { Controller } from './controller.js';
import type { Environment } from './environment.js';
import type { Runnable } from './runnable.js';
import { startRunnable } from './runnable-runner.js';
import { runController } from './runner.js';
import type { Unfinished } from './work-queue.js';

/** The common interface of controllers and runnables, for the code that runs them. */
export interface Worker {
  readonly name: string;
  readonly placement: NonNullable<Runnable['placement']>;
  /** The types that it watches. */
  readonly types: readonly ResourceType[];
  /** It runs until the signal aborts. */
  start(environment: Environment, signal: AbortSignal): void;
}

interface Workload {
  readonly controllers?: readonly Controller[] | undefined;
  readonly runnables?: readonly Runnable[] | undefined;
}

export function workersOf({ controllers = [], runnables = [] }: Workload): Worker[] {
  return [
    ...controllers.map((controller): Worker => {
      const { name, placement = 'leader', owns = [], watches = [] } = controller;
      const types = [controller.for, ...owns, ...watches.map(({ type }) => type)];
      const unfinished: Unfinished = new Map();
      return { name, placement, types, start: (...where) => runController(controller, ...where, unfinished) };
    }),
    ...runnables.map((runnable): Worker => {
      const { name, placement = 'leader', watches: types = [] } = runnable;
      const unfinished: Unfinished = new Map();
      return { name, placement, types, start: (...where) => startRunnable(runnable, ...where, unfinished) };
    }),
  ];
}

/** Refuses workers that could never run. `advice` ends the message about a type that is missing. */
export function checkWorkers(workers: readonly Worker[], hasType: (type: string) => boolean, advice: string): void {
  const names = new Set<string>();
  for (const { name, types } of workers) {
    if (names.has(name)) throw invalid(`the controller ${name} is defined twice`);
    names.add(name);
    const missing = types.find(({ id }) => !hasType(id));
    if (missing) throw invalid(`the controller ${name} needs the type ${missing.id}, ${advice}`);
  }
}

/**
 * Starts and stops each worker according to its placement, as leadership changes. Returns a function that stops them
 * all.
 */
export function startWorkers(
  workers: readonly Worker[],
  storage: Storage,
  environmentFor: (leaderOnly: boolean) => Environment,
): () => void {
  const start = (placement: Worker['placement']): AbortController => {
    const lifetime = new AbortController();
    for (const worker of workers)
      if (worker.placement === placement) worker.start(environmentFor(placement === 'leader'), lifetime.signal);
    return lifetime;
  };
  const server = start('each-server');
  let term: AbortController | undefined;
  const followLeadership = (): void => {
    term?.abort();
    term = storage.leaderStatus().leading ? start('leader') : undefined;
  };
  followLeadership();
  const unsubscribe = storage.onLeadershipChange(followLeadership);
  return () => {
    unsubscribe();
    term?.abort();
    server.abort();
  };
}

import { invalid } from '../lib/errors.js';
import type { Storage } from '../storage/storage.js';
import type { Controller } from './controller.js';
import { type Job, runJob } from './job.js';
import { type Environment, runController } from './runner.js';

/** Refuses controllers that could never run. `advice` ends the message about a type that is missing. */
export function checkControllers(
  controllers: readonly Controller[],
  hasType: (type: string) => boolean,
  advice: string,
): void {
  const names = new Set<string>();
  for (const { name, for: own, owns = [], watches = [] } of controllers) {
    if (names.has(name)) throw invalid(`the controller ${name} is defined twice`);
    names.add(name);
    const missing = [own, ...owns, ...watches.map(({ type }) => type)].find(({ id }) => !hasType(id));
    if (missing) throw invalid(`the controller ${name} needs the type ${missing.id}, ${advice}`);
  }
}

/** Runs each controller where it is placed, as leadership comes and goes. Returns a function that stops them all. */
export function startControllers(
  controllers: readonly Controller[],
  jobs: readonly Job[],
  storage: Storage,
  environmentFor: (leaderOnly: boolean) => Environment,
): () => void {
  const start = (placement: Controller['placement']): AbortController => {
    const lifetime = new AbortController();
    for (const controller of controllers) {
      if ((controller.placement ?? 'leader') === placement)
        runController(controller, environmentFor(placement === 'leader'), lifetime.signal);
    }
    if (placement === 'leader') for (const job of jobs) runJob(job, environmentFor(true), lifetime.signal);
    return lifetime;
  };
  const server = start('each-server');
  let term: AbortController | undefined;
  const followLeadership = (): void => {
    term?.abort();
    term = storage.backend.standing().leading ? start('leader') : undefined;
  };
  followLeadership();
  const unsubscribe = storage.onLeadershipChange(followLeadership);
  return () => {
    unsubscribe();
    term?.abort();
    server.abort();
  };
}

import { startWorkers, type Worker } from '../controller/manager.js';
import type { Reports } from '../controller/reports.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { SYSTEM_CALL } from '../resource/access.js';
import { clientOver } from '../resource/client.js';
import type { Platform } from '../resource/platform.js';
import type { ResourceService } from '../resource/service/service.js';
import { watchResources } from '../resource/service/watch.js';

interface WorkerDependencies {
  readonly platform: Platform;
  readonly service: ResourceService;
  readonly log: Logger;
  readonly reports: Reports;
}

/** Runs the modules' controllers and runnables once the state is loaded. Returns a function that stops them. */
export function runWorkersOnceLoaded(workers: readonly Worker[], deps: WorkerDependencies): () => void {
  const { platform, service, log, reports } = deps;
  const { storage, clock, metrics } = platform;
  let isStopped = false;
  let stop: (() => void) | undefined;
  void storage.loaded.then(() => {
    if (isStopped) return;
    stop = startWorkers(workers, storage, (leaderOnly) => ({
      clientFor: (signal) => clientOver(service, { ...SYSTEM_CALL, leaderOnly }, signal),
      run: (command, input) => platform.run(command, input, { ...SYSTEM_CALL, leaderOnly }),
      watch: (type, options) => watchResources(platform, type, options, SYSTEM_CALL),
      clock,
      log,
      metrics,
      reports,
    }));
  });
  return () => {
    isStopped = true;
    stop?.();
  };
}

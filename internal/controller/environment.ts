import type { Logger } from '../lib/telemetry/logger.js';
import type { Clock } from '../lib/time/clock.js';
import type { Client } from '../resource/client.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { ControllerContext } from './controller.js';
import type { Source } from './follow.js';
import type { Reports } from './reports.js';

/** The dependencies of a controller or a runnable, inside a server or in another process. */
export interface Environment {
  /** A client whose calls fail once the signal aborts. That keeps abandoned work from writing. */
  clientFor(signal: AbortSignal): Client;
  readonly run: ControllerContext['run'];
  readonly watch: Source['watch'];
  readonly clock: Clock;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly reports: Reports;
}

export function contextOf({ clientFor, clock, run }: Environment, log: Logger, signal: AbortSignal): ControllerContext {
  return {
    client: clientFor(signal),
    clock,
    log,
    signal,
    run: (command, input) => (signal.aborted ? Promise.reject(signal.reason) : run(command, input)),
  };
}

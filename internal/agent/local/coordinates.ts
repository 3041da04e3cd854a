import { failureLogger } from '../../lib/async/repeat.js';
import { sleep, systemClock, untilMultiple } from '../../lib/time/clock.js';
import { updateCoordinate } from '../../modules/catalog/index.js';
import type { AgentDependencies, AgentRole } from '../role.js';

const PROBES_BETWEEN_REPORTS = 15;
/** Agents whose clocks agree report at the same moments, so that their writes share a few batches. */
const PROBES_BETWEEN_BATCHES = 5;
/** Each report is a write, so all the agents of a pool together send about this many a second at most. */
const REPORTS_PER_SECOND = 16;

/** Reports this agent's network coordinate to the catalog periodically, until the signal aborts. */
export async function reportCoordinates(
  { config, pools, log }: AgentDependencies,
  { servers, call }: AgentRole,
  signal: AbortSignal,
): Promise<void> {
  const { pool } = pools.lan;
  const logFailure = failureLogger(log, 'debug', 'the network coordinate could not be reported');
  for (;;) {
    const shareMs = (pool.members().length * 1000) / REPORTS_PER_SECOND;
    const intervalMs = Math.max(PROBES_BETWEEN_REPORTS * config.gossip.lan.timing.probeIntervalMs, shareMs);
    await sleep(systemClock, intervalMs * (1 + Math.random()), signal);
    await sleep(
      systemClock,
      untilMultiple(PROBES_BETWEEN_BATCHES * config.gossip.lan.timing.probeIntervalMs, Date.now()),
      signal,
    );
    if (signal.aborted) return;
    const { vector, error, adjustment, height } = pool.coordinates.own;
    const update = { node: config.node.name, coordinate: { vector, error, adjustment, height } };
    await servers.run(updateCoordinate, update, call()).catch(logFailure);
  }
}

import type { RequestObserver } from '../../filters/observe.js';
import { VERSION } from '../../lib/process/package.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Repeats } from '../../lib/telemetry/repeats.js';
import { RequestLog } from '../../monitoring/request-log.js';
import { RequestMonitor, type RequestMonitorOptions } from '../../monitoring/request-monitor.js';
import type { Host } from '../host.js';
import { loadChecks } from './load-checks.js';
import { machineChecks } from './machine-checks.js';
import { memberChecks } from './member-checks.js';
import { securityChecks } from './security-checks.js';

/** Adds the gauges and the checks that servers and client agents both have. Gossip must have started. */
export function monitorHost({ deps, state }: Host): void {
  const { metrics, monitoring } = deps;
  metrics.gauge('version', () => 1, { version: VERSION });
  metrics.gauge('agent.services', () => state.services.size);
  metrics.gauge('agent.checks', () => state.checks.size);
  monitoring.problems.add(
    ...[loadChecks, machineChecks, memberChecks, securityChecks].flatMap((checks) => checks(deps)),
  );
}

/** Returns a function that makes the observer for a filter chain. `log` must not merge repeats itself. */
export function requestObservers(
  host: Host,
  log: Logger,
  repeats: Repeats,
): (port: RequestMonitorOptions['port']) => RequestObserver {
  const { metrics, monitoring, config } = host.deps;
  const node = config.node.name;
  const requestLog = new RequestLog({
    node,
    log,
    repeats,
    isVerbose: () => host.tap.debugReaders > 0 || host.config.logLevel === 'debug' || host.config.logLevel === 'trace',
    accessorOf: async (token) =>
      host.deps.tokens.isRecovery(token) ? 'agent_recovery' : await host.role.accessorOf(token),
  });
  return (port) => new RequestMonitor({ port, node, metrics, load: monitoring.load, log: requestLog });
}

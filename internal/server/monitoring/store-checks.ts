// The gauges and checks of a store that is outside the servers, such as PostgreSQL.
import type { Cluster } from '../../cluster/cluster.js';
import { roughDuration } from '../../lib/text/amounts.js';
import type { Check } from '../../monitoring/problems.js';
import type { LogInspection } from '../../storage/replicated/log.js';
import type { MonitoredServer } from './dependencies.js';

const INSPECT_MS = 5000;
/** Nothing undoes a loss of writes, so it is reported for this long. */
const REWIND_SHOWN_MS = 3_600_000;

export function storeChecks({ metrics, monitoring }: MonitoredServer, { backend, log }: Cluster): Check[] {
  let inspection: LogInspection | undefined;
  let dueAt = 0;
  const inspect = async (): Promise<void> => {
    dueAt = Number.POSITIVE_INFINITY;
    inspection = await log.inspect?.().catch(() => undefined);
    dueAt = performance.now() + INSPECT_MS;
  };
  monitoring.onTick(() => void (performance.now() >= dueAt && inspect()));
  metrics.gauge('store.up', () => Number(backend.isLogReachable));
  metrics.gauge('store.bytes', () => inspection?.bytes);
  metrics.counterFrom('store.rewinds', () => backend.rewinds?.count ?? 0);
  const sinceRewindMs = (): number => performance.now() - (backend.rewinds?.at ?? Number.NEGATIVE_INFINITY);
  return [
    {
      name: 'store',
      afterMs: 2000,
      find: () =>
        backend.isLogReachable
          ? []
          : [
              {
                severity: 'error',
                summary: `this server cannot use ${log.name}: ${backend.problem}`,
                advice: `Check ${log.name}, and the network to it. Stale reads and DNS go on meanwhile`,
              },
            ],
      over: () => `this server can use ${log.name} again`,
    },
    {
      name: 'store',
      find: () =>
        sinceRewindMs() > REWIND_SHOWN_MS
          ? []
          : [
              {
                subject: 'lost writes',
                severity: 'warning',
                summary: `${log.name} went back in time ${roughDuration(sinceRewindMs())} ago, and acknowledged writes were lost`,
                advice: 'Repeat recent changes, above all revocations of tokens, and check who holds each lock',
              },
            ],
      over: () => `${log.name} has not gone back in time for an hour`,
    },
    {
      name: 'store',
      clearsAfterMs: 2 * INSPECT_MS,
      find: () => inspection?.findings ?? [],
      over: (subject) => `${log.name} has no problem with ${subject} any more`,
    },
  ];
}

// The checks of how well an agent copes with its requests.
import { counted, percent, roughDuration } from '../../lib/text/amounts.js';
import type { Load, LoadTable } from '../../monitoring/load-table.js';
import type { Check } from '../../monitoring/problems.js';
import { parseSourceName } from '../../monitoring/request-monitor.js';
import type { AgentDependencies } from '../role.js';

/** About the time after which other agents begin to suspect this one. */
const STALL_MS = 1000;
const SATURATED_SHARE = 0.8;
const RECENT_MS = 10_000;
const FIND_THE_CALLER = 'Run "praetor operator top" to see who causes the load';

export function loadChecks({ monitoring: { runtime, load }, metrics, backlog }: AgentDependencies): Check[] {
  const limits = Object.keys(backlog.shed) as (keyof typeof backlog.shed)[];
  for (const limit of limits) metrics.counterFrom('request.shed', () => backlog.shed[limit], { limit });
  metrics.gauge('rpc.queries_blocking', () => backlog.parked);
  const refusedSoFar = (): number =>
    [
      ...metrics.seriesOf('request.shed'),
      ...metrics.seriesOf('client.rpc.exceeded'),
      ...metrics.seriesOf('rpc.rate_limit.exceeded').filter(({ labels }) => labels.mode === 'enforcing'),
    ].reduce((total, { sum }) => total + sum, 0);
  let refused = 0;
  let busyShare = 0;
  return [
    {
      name: 'stall',
      clearsAfterMs: 30_000,
      find: () =>
        runtime.longestStallMs < STALL_MS
          ? []
          : [
              {
                severity: 'warning',
                summary: `the event loop was stalled for ${roughDuration(runtime.longestStallMs)}, and no request was served meanwhile`,
                advice: `Check whether the machine is swapping or short of processor time. ${FIND_THE_CALLER}`,
              },
            ],
      over: () => 'the event loop no longer stalls',
    },
    {
      name: 'saturation',
      afterMs: 5000,
      clearsAfterMs: 5000,
      find() {
        // A moving average, so that one quieter second does not start the count again.
        busyShare += (runtime.busyShare - busyShare) / 2;
        if (busyShare < SATURATED_SHARE) return [];
        return [
          {
            severity: 'warning',
            summary: `the main thread is busy ${percent(busyShare)} of the time${busiestSource(load, 'processorMs')}`,
            advice: `${FIND_THE_CALLER}, and then correct that caller or give it a rate limit`,
          },
        ];
      },
      over: () => 'the main thread has time to spare again',
    },
    {
      name: 'overload',
      clearsAfterMs: RECENT_MS,
      find() {
        const added = refusedSoFar() - refused;
        refused += added;
        if (added === 0) return [];
        return [
          {
            severity: 'warning',
            summary: `${counted(added, 'request')} in a second met a rate limit or a full backlog${busiestSource(load, 'requests')}`,
            advice: `${FIND_THE_CALLER}. If that load is wanted, raise the limit that the refusals name`,
          },
        ];
      },
      over: () => 'requests are no longer refused for overload',
    },
  ];
}

function busiestSource(load: LoadTable, measure: keyof Load): string {
  const { sources, total } = load.summary(RECENT_MS);
  const [name, busiest] = [...sources].sort(([, a], [, b]) => b[measure] - a[measure])[0] ?? [];
  if (name === undefined || !busiest || total[measure] === 0) return '';
  const { address, agent } = parseSourceName(name);
  const who = [address, agent && `the agent ${agent}`].filter(Boolean).join(' through ') || 'a local socket';
  const what = measure === 'requests' ? 'the requests' : 'the time that requests took';
  return `. The busiest source is ${who}, with ${percent(busiest[measure] / total[measure])} of ${what}`;
}

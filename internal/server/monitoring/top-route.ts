import { create } from '@bufbuild/protobuf';
import {
  type Load,
  LoadSchema,
  MonitoringService,
  TopRequestSchema,
  type TopResponse,
  TopResponseSchema,
} from '../../../gen/praetor/monitoring/v1/monitoring_pb.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Route } from '../../gateway/route.js';
import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { addTo, type Dimension, KEPT_NAMES, LONGEST_WINDOW_MS } from '../../monitoring/load-table.js';
import { parseSourceName } from '../../monitoring/request-monitor.js';
import type { MonitoredServer } from './dependencies.js';
import { gathering } from './gather.js';

const ORDERS = { time: 'processorMs', requests: 'requests' } as const;

export function topRoute(server: MonitoredServer): Route {
  const gather = gathering(server, MonitoringService.method.top, ({ windowMs }) => ownTop(server, windowMs));
  return defineCoreRoute({
    method: 'GET',
    path: '/v1/operator/top',
    summary: 'The busiest sources, tokens, routes and key prefixes on all servers. It needs no leader',
    requires: { kind: 'operator', access: 'read' },
    params: { window: param.duration, limit: param.uint64, sort: param.string },
    rateLimitClass: false,
    isNeverShed: true,
    async handle(request, { window = 60_000, limit = 10n, sort = 'time' }) {
      if (!(window > 0 && window <= LONGEST_WINDOW_MS)) throw invalid('the window must be above 0, and at most 5m');
      if (limit < 1 || limit > KEPT_NAMES) throw invalid(`the limit must be from 1 to ${KEPT_NAMES}`);
      if (sort !== 'time' && sort !== 'requests') throw invalid('sort must be "time" or "requests"');
      const gathered = await gather(create(TopRequestSchema, { windowMs: window }));
      const answers = gathered.flatMap(({ answer }) => answer ?? []);
      const guard = await request.guard();
      // An operator may see the names of folders. A key that is in none is named only to those who may read it.
      const shown = (load: Load): Load => {
        const permission = { kind: 'key', namespace: guard.namespace, name: load.name, access: 'read' } as const;
        return load.name.endsWith('/') || guard.readable([load], () => permission).length > 0
          ? load
          : { ...load, name: '' };
      };
      const busiest = (dimension: Dimension): Load[] =>
        merged(
          answers.flatMap((answer) => (dimension === 'keyPrefixes' ? answer[dimension].map(shown) : answer[dimension])),
        )
          .sort((a, b) => b[ORDERS[sort]] - a[ORDERS[sort]])
          .slice(0, Number(limit));
      return {
        json: {
          Seconds: Math.max(...answers.map(({ windowMs }) => Math.round(windowMs))) / 1000,
          ...figuresOf(merged(answers.flatMap(({ total }) => total ?? []))[0]),
          Servers: gathered.map(({ name, answer }) => ({
            Name: name,
            Answered: answer !== undefined,
            ...figuresOf(answer?.total),
          })),
          Sources: busiest('sources').map((load) => ({ Address: load.name, Agent: load.agent, ...figuresOf(load) })),
          Tokens: busiest('tokens').map((load) => ({ AccessorID: load.name, ...figuresOf(load) })),
          Routes: busiest('routes').map((load) => ({ Route: load.name, ...figuresOf(load) })),
          KeyPrefixes: busiest('keyPrefixes').map((load) => ({ Prefix: load.name, ...figuresOf(load) })),
        },
      };
    },
  });
}

/** Secrets become accessors here, so none leaves this server. */
function ownTop({ monitoring, platform, pools, config }: MonitoredServer, windowMs: number): TopResponse {
  const window = Math.min(windowMs, LONGEST_WINDOW_MS);
  const summary = monitoring.load.summary(window);
  // An address that several agents share names none of them.
  const nodesByHost = new Map<string, string>();
  for (const { host, name } of pools.lan.pool.claims()) nodesByHost.set(host, nodesByHost.has(host) ? host : name);
  const rows = (dimension: Dimension, describe: (name: string) => Partial<Pick<Load, 'name' | 'agent'>>): Load[] =>
    merged(
      [...summary[dimension]].map(([name, load]) =>
        create(LoadSchema, {
          ...load,
          rates: monitoring.load.rates(window, [dimension, name]),
          name: name.toWellFormed(),
          ...describe(name),
        }),
      ),
    );
  return create(TopResponseSchema, {
    windowMs: summary.windowMs,
    total: { ...summary.total, rates: monitoring.load.rates(window) },
    sources: rows('sources', (name) => {
      const { address, agent } = parseSourceName(name);
      return { name: address, agent: agent === undefined ? config.node.name : (nodesByHost.get(agent) ?? agent) };
    }),
    tokens: rows('tokens', (token) => ({
      name: platform.identify({ caller: { token, system: false }, namespace: '' })?.accessor ?? 'invalid',
    })),
    routes: rows('routes', () => ({})),
    keyPrefixes: rows('keyPrefixes', () => ({})),
  });
}

function merged(loads: readonly Load[]): Load[] {
  const sums = new Map<string, Load>();
  for (const load of loads) {
    const { name, agent } = load;
    const key = JSON.stringify([name, agent]);
    const sum = addTo(sums.get(key) ?? create(LoadSchema, { name, agent }), load);
    for (const [slot, rate] of load.rates.entries()) sum.rates[slot] = (sum.rates[slot] ?? 0) + rate;
    sums.set(key, sum);
  }
  return [...sums.values()];
}

function figuresOf(load: Load | undefined): JsonObject {
  const rounded = (value = 0): number => Math.round(100 * value) / 100;
  return {
    Requests: load?.requests ?? 0,
    ProcessorMs: rounded(load?.processorMs),
    Rates: load?.rates.map(rounded) ?? [],
  };
}

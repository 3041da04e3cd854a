import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import { type Reply, textReply } from '../../gateway/reply.js';
import type { Route } from '../../gateway/route.js';
import { statusOf } from '../../gossip/gossip.js';
import type { Json } from '../../lib/json/exact.js';
import { heapLimitBytes } from '../../lib/process/memory.js';
import { BUCKETS_MS, INTERVAL_MS, type Metric, type Metrics, type Series } from '../../lib/telemetry/metrics.js';
import type { Host } from '../host.js';

const PROMETHEUS_ACCEPT = /application\/openmetrics-text|text\/plain;\s*version=0\.0\.4/;

export function metricsRoute(host: Host): Route {
  const { config, deps } = host;
  const { prefix, servesPrometheus } = config.telemetry;
  return defineCoreRoute({
    method: 'GET',
    path: '/v1/agent/metrics',
    summary: "Its metrics, as JSON or in Prometheus' format",
    requires: { kind: 'agent', name: config.node.name, access: 'read' },
    params: { format: param.string },
    handle(request, { format }) {
      measureHost(host);
      if (format !== 'prometheus' && !PROMETHEUS_ACCEPT.test(request.header('Accept')))
        return { json: metricsJson(deps.metrics, prefix) };
      if (servesPrometheus) return exposition(deps.metrics, prefix);
      return textReply(415, 'Prometheus is not enabled: set telemetry.prometheus_retention_time');
    },
  });
}

function measureHost({ state, deps: { metrics, pools } }: Host): void {
  const alive = (role: string): number =>
    pools.lan.pool.claims().filter((claim) => claim.tags.role === role && statusOf(claim) === 'alive').length;
  const gauges: [name: string, help: string, read: () => number][] = [
    ['runtime.alloc_bytes', 'Bytes in use on the heap', () => process.memoryUsage().heapUsed],
    ['runtime.heap_limit_bytes', 'The most that the heap may hold', heapLimitBytes],
    ['runtime.sys_bytes', 'Resident bytes', () => process.memoryUsage.rss()],
    ['agent.services', "This agent's own services", () => state.services.size],
    ['agent.checks', "This agent's own checks", () => state.checks.size],
    ['members.servers', 'Live servers in the LAN pool', () => alive('consul')],
    ['members.clients', 'Live client agents in the LAN pool', () => alive('node')],
  ];
  for (const [name, help, read] of gauges) metrics.gauge({ name, help, read });
}

function nameOf({ name }: Metric, prefix: string): string {
  return prefix ? `${prefix}.${name}` : name;
}

/** Counters and samples are those of the last whole interval. */
function metricsJson({ gauges, series }: Metrics, prefix: string): Json {
  const interval = Math.floor(Date.now() / INTERVAL_MS) - 1;
  const rowsOf = (kind: Series['kind']): Json[] =>
    [...series.values()].flatMap((each) => {
      const tally = each.kind === kind && each.during(interval);
      if (!tally) return [];
      const { count, sum, sumOfSquares, min, max } = tally;
      const variance = count > 1 ? Math.max(0, sumOfSquares - (sum * sum) / count) / (count - 1) : 0;
      const figures = {
        Count: count,
        Rate: (sum * 1000) / INTERVAL_MS,
        Sum: sum,
        Min: min,
        Max: max,
        Mean: sum / count,
        Stddev: Math.sqrt(variance),
      };
      return [{ Name: nameOf(each.metric, prefix), ...figures, Labels: each.metric.labels ?? {} }];
    });
  return {
    Timestamp: new Date(interval * INTERVAL_MS).toISOString().replace(/T(.*)\..*/, ' $1 +0000 UTC'),
    Gauges: [...gauges.values()].map((gauge) => ({
      Name: nameOf(gauge, prefix),
      Value: gauge.read(),
      Labels: gauge.labels ?? {},
    })),
    Points: [],
    Counters: rowsOf('counter'),
    Samples: rowsOf('timer'),
  };
}

async function exposition({ gauges, series }: Metrics, prefix: string): Promise<Reply> {
  const { AggregatorRegistry } = await import('prom-client');
  const family = (metric: Metric, type: string, values: (name: string) => object[]): object => {
    const name = nameOf(metric, prefix).replace(/\W/g, '_');
    return { name, help: metric.help, type, aggregator: 'sum', values: values(name) };
  };
  const families = [
    ...[...gauges.values()].map((gauge) =>
      family(gauge, 'gauge', () => [{ labels: gauge.labels ?? {}, value: gauge.read() }]),
    ),
    ...[...series.values()].map((each) =>
      each.kind === 'timer'
        ? family(each.metric, 'histogram', (name) => histogramOf(each, name))
        : family(each.metric, 'counter', () => [{ labels: each.metric.labels ?? {}, value: each.total.sum }]),
    ),
  ];
  const registry = AggregatorRegistry.aggregate([families]);
  return {
    body: (await registry.metrics()).replaceAll('\n\n', '\n'),
    headers: { 'Content-Type': registry.contentType },
  };
}

function histogramOf({ metric: { labels = {} }, buckets, total }: Series, name: string): object[] {
  const upTo = (position: number): number => buckets.slice(0, position + 1).reduce((sum, count) => sum + count);
  return [
    ...BUCKETS_MS.map((le, position) => ({
      metricName: `${name}_bucket`,
      labels: { ...labels, le },
      value: upTo(position),
    })),
    { metricName: `${name}_bucket`, labels: { ...labels, le: '+Inf' }, value: total.count },
    { metricName: `${name}_sum`, labels, value: total.sum },
    { metricName: `${name}_count`, labels, value: total.count },
  ];
}

import { METRICS } from './definitions.js';
import type { Metrics } from './metrics.js';
import { type Published, prometheusName } from './naming.js';
import { BUCKETS_MS, type Series } from './series.js';

const QUANTILES = [0.5, 0.9, 0.99];

/** A metric, in the form that prom-client's registry gives and takes. */
interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'summary';
  readonly values: readonly { readonly metricName?: string; readonly labels: object; readonly value: number }[];
}

/** The metrics in Prometheus' text format. */
export async function exposition(
  metrics: Metrics,
  published: readonly Published[],
): Promise<{ text: string; contentType: string }> {
  const { AggregatorRegistry } = await import('prom-client');
  const families = published.flatMap((each) => familiesOf(metrics, each)).filter(({ values }) => values.length > 0);
  const registry = AggregatorRegistry.aggregate([families.map((family) => ({ ...family, aggregator: 'first' }))]);
  return { text: (await registry.metrics()).replaceAll('\n\n', '\n'), contentType: registry.contentType };
}

function familiesOf(metrics: Metrics, { name: key, kind, fullName }: Published): Family[] {
  const [name, { help }, series] = [prometheusName(fullName), METRICS[key], metrics.seriesOf(key)];
  if (kind === 'gauge') return [{ name, help, type: 'gauge', values: metrics.readingsOf(key) }];
  if (kind === 'counter')
    return [{ name, help, type: 'counter', values: series.map(({ labels, sum }) => ({ labels, value: sum })) }];
  return [
    { name, help, type: 'summary', values: series.flatMap((each) => summaryOf(each, name)) },
    { name: `${name}_bucket`, help, type: 'counter', values: series.flatMap(bucketsOf) },
  ];
}

function summaryOf(series: Series, name: string): Family['values'] {
  const { labels, sum, count } = series;
  return [
    ...series.quantiles(QUANTILES).map((value, n) => ({ labels: { ...labels, quantile: QUANTILES[n] }, value })),
    { metricName: `${name}_sum`, labels, value: sum },
    { metricName: `${name}_count`, labels, value: count },
  ];
}

function bucketsOf({ labels, buckets, count }: Series): Family['values'] {
  if (!buckets) return [];
  const upTo = (position: number): number => buckets.slice(0, position + 1).reduce((sum, each) => sum + each);
  return [
    ...BUCKETS_MS.map((le, position) => ({ labels: { ...labels, le }, value: upTo(position) })),
    { labels: { ...labels, le: '+Inf' }, value: count },
  ];
}

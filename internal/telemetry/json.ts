import type { Json } from '../lib/json/exact.js';
import type { MetricKind } from './definitions.js';
import type { Metrics } from './metrics.js';
import type { Published } from './naming.js';
import { INTERVAL_MS, type Tally } from './series.js';

/** The metrics in the JSON of Consul's /v1/agent/metrics. Counters and samples are those of the last whole interval. */
export function metricsJson(metrics: Metrics, published: readonly Published[]): Json {
  const rowsOf = (wanted: MetricKind): Json[] =>
    published
      .filter(({ kind }) => kind === wanted)
      .flatMap(({ name, fullName }) =>
        metrics
          .seriesOf(name)
          .flatMap(({ lastInterval, labels }) =>
            lastInterval ? [{ Name: fullName, ...figuresOf(lastInterval), Labels: labels }] : [],
          ),
      );
  const start = (Math.floor(Date.now() / INTERVAL_MS) - 1) * INTERVAL_MS;
  return {
    Timestamp: new Date(start).toISOString().replace(/T(.*)\..*/, ' $1 +0000 UTC'),
    Gauges: published.flatMap(({ name, fullName }) =>
      metrics.readingsOf(name).map(({ value, labels }) => ({ Name: fullName, Value: value, Labels: labels })),
    ),
    Points: [],
    Counters: rowsOf('counter'),
    Samples: rowsOf('timer'),
  };
}

function figuresOf({ count, sum, sumOfSquares, min, max }: Tally): Record<string, number> {
  const variance = count > 1 ? Math.max(0, sumOfSquares - (sum * sum) / count) / (count - 1) : 0;
  return {
    Count: count,
    Rate: (sum * 1000) / INTERVAL_MS,
    Sum: sum,
    Min: min,
    Max: max,
    Mean: sum / count,
    Stddev: Math.sqrt(variance),
  };
}

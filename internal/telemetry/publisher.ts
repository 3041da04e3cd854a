import { repeat } from '../lib/async/repeat.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { Metrics } from './metrics.js';
import { type MetricFilter, type Published, publishedMetrics } from './naming.js';
import { StatsdSink, type StatsdTarget } from './statsd.js';

const FLUSH_MS = 1000;
const FLUSHES_PER_GAUGE = 10;

export interface TelemetryConfig {
  readonly prefix: string;
  readonly servesPrometheus: boolean;
  readonly statsd: readonly StatsdTarget[];
}

/** An agent's metrics, with the names that they are published under, and the sinks that they are pushed to. */
export class Publisher {
  readonly metrics: Metrics;
  published: readonly Published[] = [];
  readonly #sinks: readonly StatsdSink[];
  readonly #stopping = new AbortController();

  constructor(
    private readonly config: TelemetryConfig,
    filter: MetricFilter,
    private readonly log: Logger,
  ) {
    const sinks = config.statsd.map((target) => new StatsdSink(target, log));
    this.#sinks = sinks;
    this.metrics = new Metrics({
      keepsQuantiles: config.servesPrometheus,
      onSample:
        sinks.length === 0
          ? undefined
          : (series, value) => {
              for (const sink of sinks) sink.sample(series, value);
            },
    });
    this.setFilter(filter);
  }

  setFilter(filter: MetricFilter): void {
    this.published = publishedMetrics(this.config.prefix, filter);
    for (const sink of this.#sinks) sink.publish(this.published, this.metrics);
  }

  start(): void {
    for (const sink of this.#sinks) {
      let flushes = 0;
      void repeat(
        FLUSH_MS,
        this.#stopping.signal,
        () => sink.flush(this.metrics, flushes++ % FLUSHES_PER_GAUGE === 0),
        (err) => this.log.error({ err }, 'the metrics could not be read'),
      );
    }
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all(this.#sinks.map((sink) => sink.close(this.metrics)));
  }
}

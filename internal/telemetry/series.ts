import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import { type Definition, METRICS, type MetricName } from './definitions.js';

/** Figures are gathered over intervals of this length, as in Consul. */
export const INTERVAL_MS = 10_000;
/** The upper bounds of a timer's buckets, if it has any. */
export const BUCKETS_MS = [0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];
/** Quantiles cover the present window and the one before it, so the last 30 to 60 seconds. */
const WINDOW_MS = 30_000;
/** A histogram holds whole numbers, so samples are stored in thousandths. */
const SCALE = 1000;
const HIGHEST = 3_600_000 * SCALE;

export type Labels = Readonly<Record<string, string>>;

export interface SeriesOptions {
  /** Quantiles cost time and memory, and only Prometheus asks for them. */
  readonly keepsQuantiles?: boolean;
  /** Is given each sample of a timer. */
  readonly onSample?: ((series: Series, value: number) => void) | undefined;
}

export class Tally {
  count = 0;
  sum = 0;
  sumOfSquares = 0;
  min = Number.POSITIVE_INFINITY;
  max = Number.NEGATIVE_INFINITY;

  constructor(
    /** Counted from 1970. */
    readonly interval: number,
  ) {}

  add(value: number): void {
    this.count++;
    this.sum += value;
    this.sumOfSquares += value * value;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }
}

/** The values that a counter or a timer with one set of labels has been given: since the start, and by interval. */
export class Series {
  count = 0;
  sum = 0;
  /** How many samples fell into each of `BUCKETS_MS`. */
  readonly buckets: number[] | undefined;
  readonly #windows: Map<number, RecordableHistogram> | undefined;
  readonly #onSample: SeriesOptions['onSample'];
  #tally = new Tally(-1);
  #previous: Tally | undefined;
  #histogram: RecordableHistogram | undefined;

  constructor(
    readonly name: MetricName,
    readonly labels: Labels,
    { keepsQuantiles, onSample }: SeriesOptions,
  ) {
    const { kind, hasBuckets }: Definition = METRICS[name];
    this.buckets = hasBuckets ? BUCKETS_MS.map(() => 0) : undefined;
    this.#windows = kind === 'timer' && keepsQuantiles ? new Map() : undefined;
    this.#onSample = kind === 'timer' ? onSample : undefined;
  }

  add(value = 1): void {
    const interval = Math.floor(Date.now() / INTERVAL_MS);
    if (interval !== this.#tally.interval) this.#begin(interval);
    this.#tally.add(value);
    this.count++;
    this.sum += value;
    this.#histogram?.record(Math.min(HIGHEST, Math.max(1, Math.round(value * SCALE))));
    this.#onSample?.(this, value);
    if (!this.buckets) return;
    const bucket = BUCKETS_MS.findIndex((bound) => value <= bound);
    if (bucket >= 0) this.buckets[bucket] = (this.buckets[bucket] ?? 0) + 1;
  }

  /** The figures of the last whole interval, if it had any. */
  get lastInterval(): Tally | undefined {
    const wanted = Math.floor(Date.now() / INTERVAL_MS) - 1;
    return [this.#tally, this.#previous].find((tally) => tally?.interval === wanted);
  }

  /** Each is at most about 6% too high. Without recent samples they are NaN, as in Consul. */
  quantiles(wanted: readonly number[]): number[] {
    const present = Math.floor(Date.now() / WINDOW_MS);
    const recent = [present - 1, present].flatMap((window) => this.#windows?.get(window) ?? []);
    if (recent.length === 0) return wanted.map(() => Number.NaN);
    const merged = newHistogram();
    for (const histogram of recent) merged.add(histogram);
    return wanted.map((quantile) => merged.percentile(100 * quantile) / SCALE);
  }

  #begin(interval: number): void {
    this.#previous = this.#tally;
    this.#tally = new Tally(interval);
    if (!this.#windows) return;
    const present = Math.floor((interval * INTERVAL_MS) / WINDOW_MS);
    for (const window of this.#windows.keys())
      if (window !== present && window !== present - 1) this.#windows.delete(window);
    this.#histogram = this.#windows.get(present) ?? newHistogram();
    this.#windows.set(present, this.#histogram);
  }
}

function newHistogram(): RecordableHistogram {
  return createHistogram({ highest: HIGHEST, figures: 1 });
}

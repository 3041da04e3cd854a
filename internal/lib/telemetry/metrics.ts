/** Figures over one interval are kept for this long, as in Consul. */
export const INTERVAL_MS = 10_000;
/** The upper bounds of a timer's buckets. */
export const BUCKETS_MS = [0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];

export type Labels = Readonly<Record<string, string>>;

export interface Metric {
  /** With dots, and without the agent's prefix. */
  readonly name: string;
  readonly help: string;
  readonly labels?: Labels;
}

export interface Gauge extends Metric {
  read(): number;
}

class Tally {
  count = 0;
  sum = 0;
  sumOfSquares = 0;
  min = Number.POSITIVE_INFINITY;
  max = Number.NEGATIVE_INFINITY;

  add(value: number): void {
    this.count++;
    this.sum += value;
    this.sumOfSquares += value * value;
    this.min = Math.min(this.min, value);
    this.max = Math.max(this.max, value);
  }
}

/** The values that a counter or a timer has been given: since the start, and by interval. */
export class Series {
  readonly total = new Tally();
  readonly buckets = BUCKETS_MS.map(() => 0);
  readonly #recent = new Map<number, Tally>();

  constructor(
    readonly kind: 'counter' | 'timer',
    readonly metric: Metric,
  ) {}

  add(value = 1): void {
    const interval = Math.floor(Date.now() / INTERVAL_MS);
    const tally = this.#recent.get(interval) ?? this.#begin(interval);
    tally.add(value);
    this.total.add(value);
    const bucket = this.kind === 'timer' ? BUCKETS_MS.findIndex((bound) => value <= bound) : -1;
    if (bucket >= 0) this.buckets[bucket] = (this.buckets[bucket] ?? 0) + 1;
  }

  /** Intervals are counted from 1970. Only the present one and the one before it are kept. */
  during(interval: number): Tally | undefined {
    return this.#recent.get(interval);
  }

  #begin(interval: number): Tally {
    for (const old of this.#recent.keys()) if (old !== interval - 1) this.#recent.delete(old);
    const tally = new Tally();
    this.#recent.set(interval, tally);
    return tally;
  }
}

/** What one agent measures. Asking for a name and labels again gives the same series. */
export class Metrics {
  readonly gauges = new Map<string, Gauge>();
  readonly series = new Map<string, Series>();

  gauge(gauge: Gauge): void {
    this.gauges.set(keyOf(gauge), gauge);
  }

  counter(metric: Metric): Series {
    return this.#series('counter', metric);
  }

  /** A timer's samples are in milliseconds. */
  timer(metric: Metric): Series {
    return this.#series('timer', metric);
  }

  #series(kind: Series['kind'], metric: Metric): Series {
    const series = this.series.get(keyOf(metric)) ?? new Series(kind, metric);
    this.series.set(keyOf(metric), series);
    return series;
  }
}

function keyOf({ name, labels }: Metric): string {
  return JSON.stringify([name, labels]);
}

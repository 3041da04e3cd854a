import { type Definition, type LabelArgument, type LabelsOf, METRICS, type MetricName } from './definitions.js';
import { type Labels, Series, type SeriesOptions } from './series.js';

/** Once a metric has this many sets of labels, further ones are counted together, with every label set to "other". */
export const MAX_SERIES = 500;

/** A gauge's value at one moment. */
export interface Reading<L = Labels> {
  readonly labels: L;
  readonly value: number;
}

/** What one agent measures. Asking for a name and labels again gives the same series. */
export class Metrics {
  readonly #series = new Map<MetricName, Map<string, Series>>();
  readonly #gauges = new Map<MetricName, Map<string, () => readonly Reading[]>>();
  readonly #totals: (() => void)[] = [];

  constructor(private readonly options: SeriesOptions = {}) {}

  counter<Name extends MetricName<'counter'>>(name: Name, ...[labels]: LabelArgument<Name>): Series {
    return this.#seriesOf(name, labels);
  }

  timer<Name extends MetricName<'timer'>>(name: Name, ...[labels]: LabelArgument<Name>): Series {
    return this.#seriesOf(name, labels);
  }

  /** The gauge is left out while `read` returns nothing. */
  gauge<Name extends MetricName<'gauge'>>(
    name: Name,
    read: () => number | undefined,
    ...[labels]: LabelArgument<Name>
  ): void {
    this.#addGauge(name, keyOf(name, labels ?? {}), () => {
      const value = read();
      return value === undefined ? [] : [{ labels: labels ?? {}, value }];
    });
  }

  /** For a gauge whose label values come and go. */
  gauges<Name extends MetricName<'gauge'>>(name: Name, read: () => readonly Reading<LabelsOf<Name>>[]): void {
    this.#addGauge(name, '', read);
  }

  /** For a counter on a hot path, which keeps a plain total of its own. `collect` brings the series up to date. */
  counterFrom<Name extends MetricName<'counter'>>(
    name: Name,
    total: () => number,
    ...labels: LabelArgument<Name>
  ): void {
    const series = this.counter(name, ...labels);
    this.#totals.push(() => {
      const added = total() - series.sum;
      if (added > 0) series.add(added);
    });
  }

  collect(): void {
    for (const update of this.#totals) update();
  }

  /** Every series of a counter or a timer. */
  seriesOf(name: MetricName): Series[] {
    return [...(this.#series.get(name)?.values() ?? [])];
  }

  readingsOf(name: MetricName): Reading[] {
    return [...(this.#gauges.get(name)?.values() ?? [])].flatMap((read) => read()).slice(0, MAX_SERIES);
  }

  #addGauge(name: MetricName, key: string, read: () => readonly Reading[]): void {
    this.#gauges.set(name, (this.#gauges.get(name) ?? new Map()).set(key, read));
  }

  #seriesOf(name: MetricName, given: Labels = {}): Series {
    const family = this.#series.get(name) ?? new Map<string, Series>();
    this.#series.set(name, family);
    const fits = family.size < MAX_SERIES || family.has(keyOf(name, given));
    const { labels: names }: Definition = METRICS[name];
    const labels = Object.fromEntries(names.map((label) => [label, (fits && given[label]) || 'other']));
    const key = keyOf(name, labels);
    const series = family.get(key) ?? new Series(name, labels, this.options);
    family.set(key, series);
    return series;
  }
}

function keyOf(name: MetricName, labels: Labels): string {
  const { labels: names }: Definition = METRICS[name];
  return JSON.stringify(names.map((label) => labels[label]));
}

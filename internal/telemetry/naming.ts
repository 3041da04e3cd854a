import { METRICS, type MetricKind, type MetricName } from './definitions.js';

/** `telemetry.prefix_filter` and `filter_default`. The prefixes include the agent's `metrics_prefix`. */
export interface MetricFilter {
  readonly allowed: readonly string[];
  readonly blocked: readonly string[];
  readonly allowsOthers: boolean;
}

/** A metric that the filter lets through. */
export interface Published {
  readonly name: MetricName;
  readonly kind: MetricKind;
  /** With dots, and with the agent's prefix. */
  readonly fullName: string;
}

/** The longest matching prefix decides. If one is both allowed and blocked, it is blocked. */
export function publishedMetrics(prefix: string, { allowed, blocked, allowsOthers }: MetricFilter): Published[] {
  return (Object.keys(METRICS) as MetricName[]).flatMap((name) => {
    const fullName = prefix ? `${prefix}.${name}` : name;
    const longest = (rules: readonly string[]): number =>
      Math.max(-1, ...rules.filter((rule) => fullName.startsWith(rule)).map((rule) => rule.length));
    const [allowing, blocking] = [longest(allowed), longest(blocked)];
    const isPublished = allowing < 0 && blocking < 0 ? allowsOthers : allowing > blocking;
    return isPublished ? [{ name, kind: METRICS[name].kind, fullName }] : [];
  });
}

export function prometheusName(fullName: string): string {
  return fullName.replace(/\W/g, '_');
}

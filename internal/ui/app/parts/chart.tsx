import type { VNode } from 'preact';

const [WIDTH, HEIGHT] = [120, 30];

/** A small chart of requests a second, the oldest on the left. Its scale starts at zero. */
export function Chart({ label, values }: { label: string; values: readonly number[] }): VNode {
  const peak = Math.max(0, ...values);
  const points = values.map(
    (value, n) =>
      `${(n * WIDTH) / Math.max(1, values.length - 1)},${HEIGHT - 1 - ((HEIGHT - 2) * value) / (peak || 1)}`,
  );
  const text = `${label}: at most ${rate(peak)}, and lately ${rate(values.at(-1) ?? 0)}`;
  return (
    <svg class="chart" role="img" viewBox={`0 0 ${WIDTH} ${HEIGHT}`} preserveAspectRatio="none">
      <title>{text}</title>
      <polygon points={`0,${HEIGHT} ${points.join(' ')} ${WIDTH},${HEIGHT}`} />
      <polyline points={points.join(' ')} />
    </svg>
  );
}

export function rate(perSecond: number): string {
  return `${perSecond.toLocaleString('en', { maximumFractionDigits: perSecond < 10 ? 1 : 0 })}/s`;
}

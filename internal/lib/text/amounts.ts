// Rounded amounts, for messages that people read.

const UNITS: readonly (readonly [name: string, ms: number])[] = [
  ['days', 86_400_000],
  ['hours', 3_600_000],
  ['minutes', 60_000],
];

/** Such as "350 ms", "1.5 s" or "3 days". */
export function roughDuration(ms: number): string {
  const [name, size] = UNITS.find(([, each]) => ms >= 2 * each) ?? [];
  if (size) return `${Math.round(ms / size)} ${name}`;
  return ms < 1000 ? `${Math.round(ms)} ms` : `${Number((ms / 1000).toFixed(ms < 10_000 ? 1 : 0))} s`;
}

export function percent(share: number): string {
  return `${Math.floor(100 * share)}%`;
}

/** Such as "1 server" or "3 servers". */
export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

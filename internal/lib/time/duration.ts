import { invalid, quote } from '../errors.js';

const UNIT_MS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, μs: 1e-3, ms: 1, s: 1e3, m: 60e3, h: 3600e3 };
const TERM = /(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|μs|ms|s|m|h)/y;
const LONGEST_MS = 2 ** 63 / 1e6;

/** Parses a duration in Go's notation, such as "1m30s", into milliseconds. */
export function parseDuration(text: string): number {
  const terms = text.replace(/^[+-]/, '');
  if (terms === '0') return 0;
  let total = 0;
  TERM.lastIndex = 0;
  do {
    const [, amount, unit] = TERM.exec(terms) ?? [];
    if (!unit) throw invalid(`invalid duration ${quote(text)}: write a number and a unit, such as 500ms, 10s or 1h30m`);
    total += Number(amount) * (UNIT_MS[unit] ?? 0);
  } while (TERM.lastIndex < terms.length);
  if (total > LONGEST_MS) throw invalid(`the duration ${quote(text)} is too long`);
  return text.startsWith('-') ? -total : total;
}

/** The inverse of `parseDuration`, as Go prints it. */
export function formatDuration(ms: number): string {
  const rounded = (amount: number): number => Number(amount.toFixed(6));
  if (ms === 0) return '0s';
  if (ms < 1000) return ms < 1 ? `${rounded(ms * 1000)}µs` : `${rounded(ms)}ms`;
  const hours = Math.floor(ms / 3600e3);
  const minutes = Math.floor(ms / 60e3) % 60;
  return `${hours ? `${hours}h` : ''}${hours || minutes ? `${minutes}m` : ''}${rounded((ms % 60e3) / 1000)}s`;
}

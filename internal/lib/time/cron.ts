import { createRequire } from 'node:module';
import type { Cron } from 'croner';
import { orInvalid, quote } from '../errors.js';

const LONG_NAME =
  /\b((mon|tues|wednes|thurs|fri|satur|sun)day|january|february|march|april|june|july|august|(septem|octo|novem|decem)ber)\b/gi;

/** Returns the first scheduled time after a date, in the local time zone, or undefined if there is none. */
export type Schedule = (after: Date) => Date | undefined;

/** Five fields, or six with a year at the end, or seven with seconds in front too, or a name such as "@daily". */
export function parseCron(text: string): Schedule {
  const library: { Cron: typeof Cron } = createRequire(import.meta.url)('croner');
  // The library knows days and months only by their first three letters.
  const fields = text
    .trim()
    .replace(LONG_NAME, (name) => name.slice(0, 3))
    .split(/\s+/);
  const pattern = (fields.length === 6 ? ['0', ...fields] : fields).join(' ');
  return orInvalid(`${quote(text)} is not a cron expression`, () => {
    // The library would take it for a date.
    if (pattern.includes(':')) throw new Error('it holds a colon');
    const cron = new library.Cron(pattern, { sloppyRanges: true });
    return (after: Date) => cron.nextRun(after) ?? undefined;
  });
}

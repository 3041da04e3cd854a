import { distance } from 'fastest-levenshtein';

/** Returns ` (did you mean "x"?)` if one of the names is a likely match, and otherwise an empty string. */
export function suggest(written: string, names: Iterable<string>): string {
  const lower = written.slice(0, 100).toLowerCase();
  let nearest: string | undefined;
  let least = Math.max(2, Math.ceil(lower.length / 2)) + 1;
  for (const name of names) {
    const edits = distance(lower, name.toLowerCase());
    if (edits < least) [nearest, least] = [name, edits];
  }
  return nearest === undefined ? '' : ` (did you mean "${nearest}"?)`;
}

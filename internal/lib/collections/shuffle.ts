const LONG_LIST = 1024;

/** Up to `count` of the items: the first `fixed` in their order, and then others at random. */
export function shuffled<T>(items: readonly T[], count = items.length, fixed = 0): T[] {
  if (items.length > LONG_LIST && count < items.length / 16) return drawnSparsely(items, count, fixed);
  const drawn = items.slice();
  const length = Math.min(count, drawn.length);
  for (let next = fixed; next < length; next++) {
    const other = next + Math.floor(Math.random() * (drawn.length - next));
    [drawn[next], drawn[other]] = [drawn[other] as T, drawn[next] as T];
  }
  return drawn.slice(0, length);
}

/** The same swaps, but only the positions that they touch are recorded. So a few items cost no copy of a long list. */
function drawnSparsely<T>(items: readonly T[], count: number, fixed: number): T[] {
  const swapped = new Map<number, number>();
  const drawn = items.slice(0, Math.min(fixed, count));
  for (let next = drawn.length; next < count; next++) {
    const other = next + Math.floor(Math.random() * (items.length - next));
    drawn.push(items[swapped.get(other) ?? other] as T);
    swapped.set(other, swapped.get(next) ?? next);
  }
  return drawn;
}

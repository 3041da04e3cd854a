/** Up to `count` of the items: the first `fixed` in their order, and then others at random. */
export function shuffled<T>(items: readonly T[], count = items.length, fixed = 0): T[] {
  const drawn = items.slice();
  const length = Math.min(count, drawn.length);
  for (let next = fixed; next < length; next++) {
    const other = next + Math.floor(Math.random() * (drawn.length - next));
    [drawn[next], drawn[other]] = [drawn[other] as T, drawn[next] as T];
  }
  return drawn.slice(0, length);
}

import type { Steps } from '../async/steps.js';

/** The native sort orders this many items in about a millisecond. */
const RUN_ITEMS = 1024;
const MERGED_PER_STEP = 8192;

/** As `toSorted`, and stable like it: a merge sort of runs that the native sort has ordered. */
export function* sorting<T>(items: readonly T[], compare: (a: T, b: T) => number): Steps<T[]> {
  if (items.length <= RUN_ITEMS) return items.toSorted(compare);
  const middle = items.length >>> 1;
  const left = yield* sorting(items.slice(0, middle), compare);
  yield;
  const right = yield* sorting(items.slice(middle), compare);
  if (compare(left.at(-1) as T, right[0] as T) <= 0) return left.concat(right);
  const merged: T[] = [];
  let [l, r] = [0, 0];
  while (l < left.length && r < right.length) {
    const next = compare(left[l] as T, right[r] as T) <= 0 ? left[l++] : right[r++];
    if (merged.push(next as T) % MERGED_PER_STEP === 0) yield;
  }
  return merged.concat(left.slice(l), right.slice(r));
}

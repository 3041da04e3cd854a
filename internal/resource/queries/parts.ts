// `View.mapInParts`. A list is cut into parts, and a query that runs again maps only those parts that have changed.
//
// The cuts follow the items and not their positions: a new part ends where one of the former parts begins. So an
// insertion or a removal changes one or two parts, and not all that come after it.
import { type Steps, stepsOf } from '../../lib/async/steps.js';
import type { ReadSet } from '../read-set.js';
import type { Part, Parts } from './mapped-parts.js';

const USUAL_ITEMS = 128;
/** A smaller part takes in the next one. Otherwise the parts would get smaller with every change. */
const LEAST_ITEMS = 32;
const PARTS_PER_STEP = 64;
const ITEM_BYTES = 16;
const PART_BYTES = 512;

export type PartMapper<T, R> = (part: readonly T[]) => R | Steps<R>;

/** `key` must differ for different callers and permissions. */
export function* mappingInParts<T extends object, R>(
  key: string,
  items: readonly T[],
  map: PartMapper<T, R>,
  readSet: ReadSet | undefined,
): Steps<R[]> {
  const memory = readSet?.parts;
  const [former, kept]: [Parts | undefined, Parts | undefined] = [memory?.former?.lists.get(key), memory && new Map()];
  const results: R[] = [];
  for (let start = 0; start < items.length; ) {
    const known = former?.get(items[start]);
    const isUnchanged =
      known !== undefined &&
      known.items.length >= LEAST_ITEMS &&
      known.items.every((item, offset) => item === items[start + offset]);
    const own = isUnchanged ? (known.items as readonly T[]) : items.slice(start, endOfPart(items, start, former));
    const part = isUnchanged ? known : yield* mapping(own, map, readSet);
    if (readSet && part.filtered) readSet.filtered = true;
    if (!('hasRead' in part)) kept?.set(own[0], part);
    start += own.length;
    if (results.push(part.result as R) % PARTS_PER_STEP === 0) yield;
  }
  if (memory && kept) {
    memory.lists.set(key, kept);
    memory.bytes += items.length * ITEM_BYTES + kept.size * PART_BYTES;
  }
  return results;
}

function endOfPart(items: readonly object[], start: number, former: Parts | undefined): number {
  // It looks past the usual size, so that a remainder which is too small can take in the whole of the next part.
  const last = Math.min(items.length, start + USUAL_ITEMS + LEAST_ITEMS);
  if (former) for (let end = start + LEAST_ITEMS; end < last; end++) if (former.has(items[end])) return end;
  return Math.min(items.length, start + USUAL_ITEMS);
}

/** A result that came from the state or the clock is marked, since the same items may give another next time. */
function* mapping<T extends object, R>(
  items: readonly T[],
  map: PartMapper<T, R>,
  readSet: ReadSet | undefined,
): Steps<Part | (Part & { readonly hasRead: true })> {
  if (!readSet?.parts) return { items, result: yield* stepsOf(map(items)), filtered: false };
  const { filtered: wasFiltered, until, reads } = readSet;
  [readSet.filtered, readSet.until] = [false, Number.POSITIVE_INFINITY];
  const part = { items, result: yield* stepsOf(map(items)), filtered: readSet.filtered };
  const hasRead = readSet.reads > reads || Number.isFinite(readSet.until);
  [readSet.filtered, readSet.until] = [wasFiltered, Math.min(until, readSet.until)];
  return hasRead ? { ...part, hasRead } : part;
}

// Functions on data as protobuf decodes it: objects, arrays, bytes and scalars, without cycles.

type Fields = Readonly<Record<string, unknown>>;

/** Equality in which the order of a map's keys does not count, and NaN equals itself. */
export function sameData(a: unknown, b: unknown): boolean {
  if (Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false;
  if (a instanceof Uint8Array) return b instanceof Uint8Array && Buffer.compare(a, b) === 0;
  if (Array.isArray(a)) return Array.isArray(b) && a.length === b.length && a.every((item, n) => sameData(item, b[n]));
  let surplus = 0;
  for (const key in a) {
    if (!Object.hasOwn(b, key) || !sameData((a as Fields)[key], (b as Fields)[key])) return false;
    surplus++;
  }
  for (const _ in b) surplus--;
  return surplus === 0;
}

const MOST_ITEMS_MEASURED = 1000;

/** About how many bytes of memory it holds. A long list is judged by a sample. */
export function roughSize(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return value.length;
  if (typeof value !== 'object' || value === null) return 0;
  let size = 0;
  if (Array.isArray(value)) {
    const stride = Math.ceil(value.length / MOST_ITEMS_MEASURED);
    for (let n = 0; n < value.length; n += stride) size += stride * (16 + roughSize(value[n]));
  } else for (const key in value) size += 16 + roughSize((value as Fields)[key]);
  return size;
}

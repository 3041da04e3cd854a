import { boundedByMemory, MIB } from '../process/memory.js';
import { type Json, stringifyJson } from './exact.js';

/** For each generation of one `keptText`. */
const GENERATION_BYTES = boundedByMemory(16 * MIB);
const ENTRY_BYTES = 64;

/**
 * Returns a function that gives the compact JSON of an object that never changes, and keeps it for the next call. When
 * the newer of two generations is full, the texts that only the older has are dropped.
 */
export function keptText<T extends object>(render: (item: T) => Json): (item: T) => string {
  let [newer, older] = [new WeakMap<T, string>(), new WeakMap<T, string>()];
  let bytes = 0;
  return (item) => {
    const known = newer.get(item);
    if (known !== undefined) return known;
    const text = older.get(item) ?? stringifyJson(render(item));
    bytes += ENTRY_BYTES + text.length;
    if (bytes > GENERATION_BYTES) [newer, older, bytes] = [new WeakMap(), newer, 0];
    newer.set(item, text);
    return text;
  };
}

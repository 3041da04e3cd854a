import { orderedMap } from './ordered-map.js';

/** Finds the listeners of a key and of its prefixes, without visiting any other listener. */
export class PrefixListeners<L> {
  readonly #exact = new Map<string, Set<L>>();
  readonly #prefixes = orderedMap<Set<L>>();

  add(key: string, exact: boolean, listener: L): void {
    const groups = exact ? this.#exact : this.#prefixes;
    const group = groups.get(key);
    if (group) group.add(listener);
    else groups.set(key, new Set([listener]));
  }

  remove(key: string, exact: boolean, listener: L): void {
    const groups = exact ? this.#exact : this.#prefixes;
    const group = groups.get(key);
    if (group?.delete(listener) && group.size === 0) groups.delete(key);
  }

  /** Adds the listeners of `key` to `found`. */
  collect(key: string, found: Set<L>): void {
    for (const listener of this.#exact.get(key) ?? []) found.add(listener);
    // Every prefix of the key that is still to be found is also a prefix of `bound`.
    let bound = key;
    let pair = this.#prefixes.getPairOrNextLower(bound);
    while (pair) {
      const [candidate, group] = pair;
      if (bound.startsWith(candidate)) {
        for (const listener of group) found.add(listener);
        if (candidate === '') return;
        bound = candidate.slice(0, -1);
      } else {
        bound = commonPrefix(bound, candidate);
      }
      pair = this.#prefixes.getPairOrNextLower(bound);
    }
  }
}

function commonPrefix(a: string, b: string): string {
  let length = 0;
  while (length < a.length && a.charCodeAt(length) === b.charCodeAt(length)) length++;
  return a.slice(0, length);
}

// Filters over rows of JSON, as /v1 routes take them in ?filter.
import { LRUCache } from 'lru-cache';
import { compileFilter, type Predicate, type Selectable } from './compile.js';

const COMPILED_KEPT = 256;

/** Go leaves empty fields out of its JSON, but Consul's filters see their zero values. */
const ZERO = { string: '', number: 0, boolean: false, list: [], map: {}, struct: {} };

/** The building blocks that describe what a filter can select in a row. */
export const selector = {
  string: { kind: 'string' },
  number: { kind: 'number' },
  boolean: { kind: 'boolean' },
  list: (of: Selectable): Selectable => ({ kind: 'list', of }),
  map: (of: Selectable): Selectable => ({ kind: 'map', of }),
  struct(types: Readonly<Record<string, Selectable>>, { isMap = false } = {}): Selectable {
    const fields = new Map(
      Object.entries(types).map(([name, type]) => [
        name,
        {
          type,
          get: (row: unknown): unknown =>
            (isMap && !Object.hasOwn(row as object, name) ? undefined : Reflect.get(row as object, name)) ??
            ZERO[type.kind],
        },
      ]),
    );
    return { kind: 'struct', isMap, fields: () => fields };
  },
} as const;

/** Parses ?filter into a predicate on rows, or undefined if there is none. Compiled expressions are cached. */
export function filterParam(row: Selectable): (text: string | undefined) => Predicate | undefined {
  const compiled = new LRUCache<string, Predicate>({
    max: COMPILED_KEPT,
    memoMethod: (text) => compileFilter(text, row),
  });
  return (text) => (text ? compiled.memo(text) : undefined);
}

export function filtered<T>(rows: T[], test: Predicate | undefined): T[] {
  return test ? rows.filter((row) => test(row)) : rows;
}

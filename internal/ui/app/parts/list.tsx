// Every list of the console. Failures come first, and the search and the filter are kept in the URL.
import type { ComponentChildren, VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { field, setFields } from '../address.js';
import { STATES, type State } from './badges.js';
import { type Column, Table } from './table.js';

interface Props<T> {
  readonly label: string;
  readonly rows: readonly T[] | null | undefined;
  readonly columns: readonly Column<T>[];
  readonly keyOf: (row: T) => string;
  /** What a search looks in. It makes this the page's main list, of which a page has one. */
  readonly textOf?: (row: T) => readonly (string | undefined)[];
  /** Undefined for a row that has no health. */
  readonly stateOf?: (row: T) => State | undefined;
  readonly empty: ComponentChildren;
}

export function List<T>({ label, rows, columns, keyOf, textOf, stateOf, empty }: Props<T>): VNode {
  const [search, setSearch] = useState((textOf && field('q')) ?? '');
  const [filter, setFilter] = useState(textOf && STATES.find((state) => state === field('health')));
  const all = useMemo(() => {
    const rank = (state: State | undefined): number => STATES.indexOf(state ?? 'passing');
    return (rows ?? [])
      .map((row) => ({ row, state: stateOf?.(row), text: textOf?.(row).join('\n').toLowerCase() ?? '' }))
      .sort((a, b) => rank(a.state) - rank(b.state));
  }, [rows]);
  const matching = useMemo(() => {
    const terms = search.toLowerCase().split(/\s+/).filter(Boolean);
    return all.filter(({ text }) => terms.every((term) => text.includes(term)));
  }, [all, search]);
  const shown = useMemo(
    () => matching.filter(({ state }) => !filter || state === filter).map(({ row }) => row),
    [matching, filter],
  );
  if (all.length === 0) return <div>{empty}</div>;
  const change = (q: string, health: State | undefined): void => {
    setFields({ q, health, page: undefined });
    setSearch(q);
    setFilter(health);
  };
  const name = `Search the ${label.toLowerCase()}`;
  return (
    <>
      {textOf && (
        <div class="tools">
          <input
            type="search"
            aria-label={name}
            placeholder={name}
            value={search}
            onInput={({ currentTarget }) => change(currentTarget.value, filter)}
          />
          {all.some(({ state }) => state) &&
            STATES.map((state) => (
              <button
                key={state}
                type="button"
                class={`filter ${state}`}
                aria-pressed={state === filter}
                onClick={() => change(search, state === filter ? undefined : state)}
              >
                {matching.filter((each) => each.state === state).length.toLocaleString('en')} {state}
              </button>
            ))}
          <span role="status" class="hint">
            {shown.length < all.length && `${shown.length.toLocaleString('en')} of `}
            {all.length.toLocaleString('en')} in all
          </span>
        </div>
      )}
      {shown.length > 0 ? (
        <Table
          key={`${filter} ${search}`}
          label={label}
          rows={shown}
          columns={columns}
          keyOf={keyOf}
          isMain={textOf !== undefined}
        />
      ) : (
        <p>
          Nothing matches.{' '}
          <button type="button" class="small" onClick={() => change('', undefined)}>
            Show all
          </button>
        </p>
      )}
    </>
  );
}

// A table of any length. Only the pages of rows near the window are drawn, and empty rows stand in for the others.
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { field } from '../address.js';
import { takeOffset, trackList } from '../scroll.js';

const PAGE_ROWS = 50;
/** The height of a row that has not been drawn yet. */
const GUESSED_PX = 44;

/** `share` is its width, relative to the others'. So no text can crush another column. */
export type Column<T> = readonly [heading: string, share: number, cell: (row: T) => ComponentChildren];

interface Props<T> {
  readonly label: string;
  readonly rows: readonly T[];
  readonly columns: readonly Column<T>[];
  readonly keyOf: (row: T) => string;
  /** Its page is kept in the URL. */
  readonly isMain: boolean;
}

export function Table<T>({ label, rows, columns, keyOf, isMain }: Props<T>): VNode {
  const count = Math.ceil(rows.length / PAGE_ROWS);
  const [wanted, setPage] = useState(isMain ? Math.max(0, Math.floor(Number(field('page')) || 1) - 1) : 0);
  const page = Math.min(wanted, count - 1);
  const [first, end] = [Math.max(0, page - 1), Math.min(count, page + 3)];
  const table = useRef<HTMLTableElement>(null);
  const heights = useRef<number[]>([]).current;
  const heightOf = (from: number, to: number): number => {
    let sum = 0;
    for (let each = from; each < to; each++)
      sum += heights[each] ?? Math.min(PAGE_ROWS, rows.length - each * PAGE_ROWS) * GUESSED_PX;
    return sum;
  };
  /** The page at the top of the window, and how far into it that is. */
  const place = (): { page: number; offset: number } => {
    let [at, offset] = [0, -(table.current?.tBodies[0]?.getBoundingClientRect().top ?? 0)];
    for (; at < count - 1 && offset >= heightOf(at, at + 1) - 1; at++) offset -= heightOf(at, at + 1);
    return { page: at + 1, offset };
  };
  const latest = useRef(place);
  latest.current = place;
  useLayoutEffect(() => {
    for (const body of table.current?.querySelectorAll<HTMLElement>('[data-page]') ?? [])
      heights[Number(body.dataset.page)] = body.getBoundingClientRect().height;
  });
  useLayoutEffect(() => {
    const top = table.current?.querySelector(`[data-page="${page}"]`)?.getBoundingClientRect().top ?? 0;
    if (page > 0) scrollBy(0, top + takeOffset());
    const follow = (): void => setPage(latest.current().page - 1);
    addEventListener('scroll', follow);
    const untrack = isMain ? trackList(() => latest.current()) : undefined;
    return () => {
      removeEventListener('scroll', follow);
      untrack?.();
    };
  }, []);
  const total = columns.reduce((sum, [, share]) => sum + share, 0);
  const gap = (key: string, height: number): VNode => (
    <tbody key={key} class="gap">
      {height > 0 && (
        <tr>
          <td colSpan={columns.length} style={{ height }} />
        </tr>
      )}
    </tbody>
  );
  const pageAt = (at: number): VNode => (
    <tbody key={at} data-page={at}>
      {rows.slice(at * PAGE_ROWS, (at + 1) * PAGE_ROWS).map((row, position) => (
        <tr key={keyOf(row)} aria-rowindex={at * PAGE_ROWS + position + 2}>
          {columns.map(([heading, , cell]) => (
            <td key={heading} data-heading={heading}>
              {cell(row) || undefined}
            </td>
          ))}
        </tr>
      ))}
    </tbody>
  );
  return (
    <table ref={table} aria-label={label} aria-rowcount={rows.length + 1}>
      <thead>
        <tr aria-rowindex={1}>
          {columns.map(([heading, share]) => (
            <th key={heading} scope="col" style={{ width: `${(100 * share) / total}%` }}>
              {heading}
            </th>
          ))}
        </tr>
      </thead>
      {[
        gap('above', heightOf(0, first)),
        ...Array.from({ length: end - first }, (_, n) => pageAt(first + n)),
        gap('below', heightOf(end, count)),
      ]}
    </table>
  );
}

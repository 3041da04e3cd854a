import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';

const ROWS = 200;

interface Props<T> {
  readonly label: string;
  readonly rows: readonly T[] | null | undefined;
  readonly columns: Readonly<Record<string, (row: T) => ComponentChildren>>;
  readonly keyOf: (row: T) => string;
  /** The text that a search looks in. Without it there is no search box. */
  readonly textOf?: (row: T) => string;
  /** How many rows to draw at first. */
  readonly step?: number;
  readonly empty: ComponentChildren;
}

export function Table<T>({ label, rows, columns, keyOf, textOf, step = ROWS, empty }: Props<T>): VNode {
  const [search, setSearch] = useState('');
  const [steps, setSteps] = useState(1);
  if (!rows?.length) return <div>{empty}</div>;
  const found =
    textOf && search ? rows.filter((row) => textOf(row).toLowerCase().includes(search.toLowerCase())) : rows;
  return (
    <>
      {textOf && <Search label={`Search the ${label.toLowerCase()}`} value={search} onInput={setSearch} />}
      <table aria-label={label}>
        <thead>
          <tr>
            {Object.keys(columns).map((heading) => (
              <th key={heading} scope="col">
                {heading}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {found.slice(0, steps * step).map((row) => (
            <tr key={keyOf(row)}>
              {Object.entries(columns).map(([heading, cell]) => (
                <td key={heading}>{cell(row)}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      {found.length === 0 && <p role="status">Nothing matches.</p>}
      {found.length > steps * step && <More onClick={() => setSteps(steps + 1)} />}
    </>
  );
}

export function Search(props: { label: string; value: string; onInput(text: string): void }): VNode {
  const { label, value, onInput } = props;
  return (
    <input
      type="search"
      aria-label={label}
      placeholder={label}
      value={value}
      onInput={({ currentTarget }) => onInput(currentTarget.value)}
    />
  );
}

export function More({ onClick }: { onClick(): void }): VNode {
  return (
    <button type="button" class="more" onClick={onClick}>
      Show more
    </button>
  );
}

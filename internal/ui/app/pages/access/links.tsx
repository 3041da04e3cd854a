// A field for the policies or the roles that something links. Its value has a line for each, with its name and its ID.
import type { VNode } from 'preact';
import type { Fields } from '../../address.js';
import { read, statusOf } from '../../api.js';
import { useLive } from '../../live.js';
import type { FieldSpec } from '../../parts/field.js';
import { Loaded } from '../../parts/loaded.js';
import type { Reference } from './collection.js';

type Kind = 'policies' | 'roles';

const idsIn = (text = ''): string[] => text.match(/[\da-f-]{36}(?=\)$)/gm) ?? [];

export function linksText(links: readonly Reference[] | null | undefined): string {
  return (links ?? [])
    .map(({ Name, ID }) => `${Name} (${ID})\n`)
    .sort()
    .join('');
}

/** One that was deleted after it was chosen is left out. It has no box that could be cleared. */
export async function linksIn(text: string | undefined, kind: Kind, where: Fields = {}): Promise<Reference[]> {
  const chosen = idsIn(text);
  // A token that may not list them has been shown no boxes, and so has changed none.
  const unlessRefused = (error: unknown): Reference[] => {
    if (statusOf(error) !== 403) throw error;
    return chosen.map((ID) => ({ ID }));
  };
  const all = chosen.length > 0 ? await read<Reference[]>(`/v1/acl/${kind}`, where).catch(unlessRefused) : [];
  return chosen.filter((id) => all?.some(({ ID }) => ID === id)).map((ID) => ({ ID }));
}

export function linksField(name: string, kind: Kind, where: Fields = {}): FieldSpec {
  return { name, render: (value, onInput) => <Links kind={kind} where={where} value={value} onInput={onInput} /> };
}

function Links({
  kind,
  where,
  value,
  onInput,
}: {
  kind: Kind;
  where: Fields;
  value: string;
  onInput(value: string): void;
}): VNode {
  const chosen = new Set(idsIn(value));
  const box = ({ ID, Name }: Reference, _: number, all: readonly Reference[]): VNode => (
    <label key={ID} class="choice">
      <input
        type="checkbox"
        checked={chosen.has(ID)}
        onChange={() => onInput(linksText(all.filter((each) => chosen.has(each.ID) !== (each.ID === ID))))}
      />
      {Name}
    </label>
  );
  return (
    <div class="choices">
      <Loaded live={useLive<Reference[]>(`/v1/acl/${kind}`, where)} needs='acl = "read"'>
        {(all) =>
          all?.length ? (
            all.toSorted((a, b) => (a.Name ?? '').localeCompare(b.Name ?? '')).map(box)
          ) : (
            <p class="hint">There are none yet.</p>
          )
        }
      </Loaded>
    </div>
  );
}

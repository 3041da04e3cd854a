import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { field, hrefOf, navigate } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { Field } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Link, Page } from '../../parts/page.js';
import { More, Search, Table } from '../../parts/table.js';
import { Editor } from './editor.js';
import { trailOf } from './entry.js';

const STEP = 200;

export function Kv(): VNode {
  const [key, prefix] = [field('key'), field('prefix') ?? ''];
  if (key) return <Editor name={key} />;
  return field('new') === undefined ? <Folder prefix={prefix} /> : <NewKey prefix={prefix} />;
}

/** The server cuts the list and searches it, so a folder of any size costs the same. */
function Folder({ prefix }: { prefix: string }): VNode {
  const [start, setStart] = useState('');
  const [limit, setLimit] = useState(STEP);
  // A browser would take these for steps in the path.
  const wanted = ['.', '..'].includes(prefix + start) ? '' : prefix + start;
  const live = useLive<string[]>(path`/v1/kv/${wanted}`, { keys: '', separator: '/', limit });
  const isFolder = (name: string): boolean => name.endsWith('/') && name !== prefix;
  const create = (
    <Link page="kv" fields={{ prefix: prefix || undefined, new: '' }} look="button">
      New key
    </Link>
  );
  return (
    <Page title={prefix || 'Key/value'} trail={prefix && trailOf(prefix)} actions={create}>
      <Search label="Names that start with" value={start} onInput={setStart} />
      <Loaded live={live}>
        {(names) => (
          <Table
            label="Keys"
            rows={names}
            step={limit}
            keyOf={(name) => name}
            columns={{
              Name: (name) => (
                <Link page="kv" fields={isFolder(name) ? { prefix: name } : { key: name }}>
                  {name.slice(prefix.length) || name}
                </Link>
              ),
              Kind: (name) => (isFolder(name) ? 'folder' : 'key'),
            }}
            empty={
              start ? (
                <p role="status">Nothing matches.</p>
              ) : (
                <Empty command="praetor kv put app/greeting hello">
                  There are no keys here that you may see. Choose New key, or run:
                </Empty>
              )
            }
          />
        )}
      </Loaded>
      {live.answer?.headers.has('X-Praetor-Cursor') && <More onClick={() => setLimit(limit + STEP)} />}
    </Page>
  );
}

function NewKey({ prefix }: { prefix: string }): VNode {
  const [key, setKey] = useState(prefix);
  const open = (event: Event): void => {
    event.preventDefault();
    navigate(hrefOf('kv', { key }));
  };
  return (
    <Page title="New key" trail={trailOf(`${prefix}?`)}>
      <form onSubmit={open}>
        <Field label="Key" value={key} onInput={setKey} placeholder="app/greeting" isRequired />
        <button type="submit">Continue</button>
      </form>
    </Page>
  );
}

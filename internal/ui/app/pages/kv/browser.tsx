import type { VNode } from 'preact';
import { field, hrefOf, navigate } from '../../address.js';
import { call, path, read } from '../../api.js';
import { useLive } from '../../live.js';
import { Button, useAction } from '../../parts/action.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Link, Page } from '../../parts/page.js';
import { confirming, listed } from '../../parts/removal.js';
import { Editor, NewKey } from './editor.js';
import { trailOf } from './entry.js';

export function Kv(): VNode {
  const [key, prefix, made] = [field('key'), field('prefix') ?? '', field('new')];
  if (key) return <Editor name={key} />;
  return made === undefined ? <Folder prefix={prefix} /> : <NewKey prefix={prefix} isFolder={made === 'folder'} />;
}

function Folder({ prefix }: { prefix: string }): VNode {
  const target = path`/v1/kv/${prefix}`;
  const live = useLive<string[]>(target, { keys: '', separator: '/' });
  const action = useAction();
  const isFolder = (name: string): boolean => name.endsWith('/') && name !== prefix;
  const remove = confirming({
    what: `the folder "${prefix}"`,
    effects: async () => [
      listed('That deletes', 'key', await read<string[]>(target, { keys: '' })) ?? 'It has no keys that you may see.',
    ],
    async act() {
      await call('DELETE', target, { fields: { recurse: '' } });
      navigate(hrefOf('kv', { prefix: prefix.replace(/[^/]*\/$/, '') || undefined }), { replaces: true });
    },
  });
  const actions = (
    <>
      {['key', 'folder'].map((noun) => (
        <Link key={noun} page="kv" fields={{ prefix: prefix || undefined, new: noun }} look="button">
          New {noun}
        </Link>
      ))}
      {prefix.endsWith('/') && (
        <Button isDanger isBusy={action.isBusy} onClick={() => action.run(remove)}>
          Delete folder
        </Button>
      )}
    </>
  );
  return (
    <Page title={prefix || 'Key/value'} trail={prefix && trailOf(prefix)} actions={actions}>
      {action.outcome}
      <Loaded live={live}>
        {(names) => (
          <List
            label="Keys"
            rows={names}
            keyOf={(name) => name}
            textOf={(name) => [name.slice(prefix.length)]}
            columns={[
              [
                'Name',
                4,
                (name) => (
                  <Link page="kv" fields={isFolder(name) ? { prefix: name } : { key: name }}>
                    {name.slice(prefix.length) || name}
                  </Link>
                ),
              ],
              ['Kind', 1, (name) => (isFolder(name) ? 'folder' : name === prefix ? "the folder's own key" : 'key')],
            ]}
            empty={<Empty>There are no keys here that you may see.</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

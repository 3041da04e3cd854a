import type { VNode } from 'preact';
import { hrefOf } from '../../address.js';
import { ApiError, call, path } from '../../api.js';
import { useLive } from '../../live.js';
import { time } from '../../parts/badges.js';
import type { FieldSpec } from '../../parts/field.js';
import { Form } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Facts, Page } from '../../parts/page.js';
import type { Removal } from '../../parts/removal.js';
import type { Values } from '../../session.js';
import { type Entry, store, trailOf, valuesOf } from './entry.js';
import { History } from './history.js';

function fieldsOf({ Encoding, Expiry }: Values): FieldSpec[] {
  return [
    { name: 'Value', label: Encoding === 'base64' ? 'Value, in base64' : 'Value', rows: 10, pins: 'Encoding' },
    { name: 'Flags', placeholder: '0' },
    {
      name: 'Time to live',
      placeholder: Expiry ? 'unchanged' : 'none',
      hint: `Such as 30s or 12h, from when you save.${Expiry ? ' "none" makes the key permanent.' : ''}`,
    },
  ];
}

export function Editor({ name }: { name: string }): VNode {
  const live = useLive<Entry[]>(path`/v1/kv/${name}`);
  const entry = live.answer?.value?.[0];
  const removalOf = ({ ModifyIndex: cas, Session }: Entry): Removal => ({
    what: `the key "${name}"`,
    effects: async () => [
      Session ? `The session ${Session} holds its lock, and would lose it.` : 'No session holds its lock.',
      name.endsWith('/') && 'The keys in the folder of that name stay.',
    ],
    async act() {
      const { value: isDone } = await call<boolean>('DELETE', path`/v1/kv/${name}`, { fields: { cas } });
      if (!isDone) throw new ApiError(409, 'someone else has changed this key');
      return 'Deleted.';
    },
  });
  return (
    <Page title={name} trail={trailOf(name)}>
      <Loaded live={live}>
        {() => (
          <>
            <Form
              place={['key', name]}
              noun="key"
              stored={valuesOf(entry)}
              version={entry?.ModifyIndex ?? 0}
              fields={fieldsOf}
              save={async (values, cas) => ({ version: await store(name, values, cas) })}
              removal={entry && removalOf(entry)}
            >
              {!entry && <p class="hint">This key does not exist. Save to create it.</p>}
              <Facts
                of={[
                  ['Modify index', entry?.ModifyIndex],
                  ['Locked by the session', entry?.Session],
                  ['Expires', time(entry?.ExpirationTime)],
                ]}
              />
            </Form>
            <History name={name} entry={entry} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

/** The folder is not in the field, so that typing cannot replace it. A folder is a key that ends with a slash. */
export function NewKey({ prefix, isFolder }: { prefix: string; isFolder: boolean }): VNode {
  const noun = isFolder ? 'folder' : 'key';
  const save = async (values: Values): Promise<{ href: string }> => {
    const key = prefix + (isFolder ? (values.Name ?? '').replace(/\/?$/, '/') : values.Name);
    await store(key, values, 0);
    return { href: hrefOf('kv', key.endsWith('/') && !values.Value ? { prefix: key } : { key }) };
  };
  const name = {
    name: 'Name',
    isRequired: true,
    hint: prefix ? `In the folder ${prefix}` : 'A slash in it makes a folder.',
  };
  return (
    <Page title={`New ${noun}`} trail={trailOf(`${prefix}?`)}>
      <Form
        place={[`new ${noun}`, prefix]}
        noun={noun}
        verb="Create"
        stored={valuesOf(undefined)}
        version={0}
        fields={(values) => [name, ...(isFolder ? [] : fieldsOf(values))]}
        save={save}
      />
    </Page>
  );
}

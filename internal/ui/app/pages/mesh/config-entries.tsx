import type { VNode } from 'preact';
import { isJsonObject } from '../../../../lib/json/exact.js';
import { field, hrefOf, navigate } from '../../address.js';
import { path, read } from '../../api.js';
import { joined, useLive } from '../../live.js';
import { faultAt, jsonIn, jsonText } from '../../parts/field.js';
import { Form } from '../../parts/form.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { counted, Link, Page } from '../../parts/page.js';
import type { Values } from '../../session.js';
import { deleteEntry, type Entry, ownerOf, pathOfEntry, saveEntry } from './entry.js';

const KINDS =
  'service-defaults service-resolver service-splitter service-router service-intentions ingress-gateway terminating-gateway proxy-defaults mesh control-plane-request-limit'.split(
    ' ',
  );

const nameOf = ({ Kind, Name }: Entry): string => Name ?? Kind;

export function ConfigEntries(): VNode {
  const [kind, name] = [field('kind'), field('name')];
  if (kind && name) return <One kind={kind} name={name} />;
  if (field('new') === undefined) return <All />;
  return (
    <Page title="New config entry" trail={<Link page="config">Config entries</Link>}>
      <EntryForm kind="" name="" entry={undefined} />
    </Page>
  );
}

function All(): VNode {
  const live = joined(...KINDS.map((kind) => useLive<Entry[]>(`/v1/config/${kind}`)));
  return (
    <Page
      title="Config entries"
      actions={
        <Link page="config" fields={{ new: '' }} look="button">
          New config entry
        </Link>
      }
    >
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Config entries"
            rows={rows}
            keyOf={(row) => `${row.Kind} ${row.Name}`}
            textOf={(row) => [row.Kind, row.Name, jsonText(row.Meta)]}
            columns={[
              [
                'Name',
                1,
                (row) => (
                  <Link page="config" fields={{ kind: row.Kind, name: nameOf(row) }}>
                    {nameOf(row)}
                  </Link>
                ),
              ],
              ['Kind', 1, (row) => row.Kind],
            ]}
            empty={<p class="hint">There are none in this namespace that you may see.</p>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function One({ kind, name }: { kind: string; name: string }): VNode {
  return (
    <Page title={`${kind} ${name}`} trail={<Link page="config">Config entries</Link>}>
      <Loaded live={useLive<Entry>(pathOfEntry(kind, name))}>
        {(entry) => <EntryForm kind={kind} name={name} entry={entry} />}
      </Loaded>
    </Page>
  );
}

function EntryForm({ kind, name, entry }: { kind: string; name: string; entry: Entry | undefined }): VNode {
  const { Kind, Name, Namespace, CreateIndex, ModifyIndex = 0, ...settings } = entry ?? { Kind: kind };
  const save = async (values: Values, cas: number): Promise<{ version: number } | { href: string }> => {
    const given = jsonIn(values, 'Settings') ?? {};
    if (!isJsonObject(given) || Object.keys(given).some((key) => /^(kind|name|namespace)$/i.test(key)))
      throw faultAt('Settings', 'the settings are a JSON object, without Kind, Name and Namespace');
    const id = { Kind: values.Kind ?? '', Name: values.Name ?? '' };
    const version = await saveEntry({ ...given, ...id }, entry, cas);
    return kind ? { version } : { href: hrefOf('config', { kind: id.Kind, name: id.Name }) };
  };
  const removal = entry && {
    what: `the ${kind} "${name}"`,
    effects: async () => [
      ownerOf(entry),
      /^service-|-gateway$/.test(kind) && name !== '*'
        ? `It applies to ${counted((await read<unknown[]>(path`/v1/catalog/service/${name}`))?.length ?? 0, 'instance')} of ${name}, and to their callers.`
        : 'It applies to every service or caller.',
    ],
    act: () => deleteEntry(entry, name).then(() => navigate(hrefOf('config'), { replaces: true })),
  };
  return (
    <Form
      place={['config', kind, name]}
      noun="config entry"
      verb={entry ? 'Save' : 'Create'}
      stored={{ Kind: kind || (KINDS[0] ?? ''), Name: Name ?? name, Settings: jsonText(settings) }}
      version={ModifyIndex}
      fields={[
        ...(kind
          ? []
          : [
              { name: 'Kind', options: KINDS },
              {
                name: 'Name',
                isRequired: true,
                hint: 'That of a service. For proxy-defaults it is "global", and for mesh it is "mesh".',
              },
            ]),
        {
          name: 'Settings',
          rows: 16,
          placeholder: '{ "Protocol": "http" }',
          hint: ownerOf(entry) ?? 'In JSON, as "praetor config read" shows them.',
        },
      ]}
      save={save}
      removal={removal}
    >
      {kind && !entry && <p class="hint">This entry does not exist.</p>}
    </Form>
  );
}

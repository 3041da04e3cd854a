import type { VNode } from 'preact';
import type { JsonObject } from '../../../../lib/json/exact.js';
import { field, hrefOf, navigate } from '../../address.js';
import { useLive } from '../../live.js';
import { Button } from '../../parts/action.js';
import { Badge } from '../../parts/badges.js';
import { jsonText } from '../../parts/field.js';
import { Form } from '../../parts/form.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Link, Page } from '../../parts/page.js';
import { listed } from '../../parts/removal.js';
import type { Values } from '../../session.js';
import { useStore } from '../../store.js';
import { connection } from '../../stream/link.js';
import { deleteEntry, type Entry, ownerOf, pathOfEntry, saveEntry } from './entry.js';

const KIND = 'service-intentions';

export interface Intention {
  readonly SourceNS: string;
  readonly SourceName: string;
  readonly DestinationNS: string;
  readonly DestinationName: string;
  /** Absent if it has rules for HTTP requests. */
  readonly Action?: string;
  readonly Description?: string;
}

type Source = JsonObject & { Name: string; Namespace?: string; Action?: string; Description?: string };

export function qualified(namespace: string | undefined, name: string): string {
  return namespace && namespace !== 'default' ? `${namespace}/${name}` : name;
}

export function Intentions(): VNode {
  const destination = field('destination');
  if (destination) return <ToService destination={destination} />;
  if (field('new') === undefined) return <All />;
  return (
    <Page title="New intentions" trail={<Link page="intentions">Intentions</Link>}>
      <SourcesForm destination="" entry={undefined} />
    </Page>
  );
}

function All(): VNode {
  const live = useLive<Intention[]>('/v1/connect/intentions');
  const allows = useStore(connection).heartbeat?.allowsByDefault;
  return (
    <Page
      title="Intentions"
      actions={
        <Link page="intentions" fields={{ new: '' }} look="button">
          New intentions
        </Link>
      }
    >
      {allows !== undefined && (
        <p class="hint">
          The first that matches a connection decides. With none, it is {allows ? 'allowed' : 'denied'}.
        </p>
      )}
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Intentions"
            rows={rows}
            keyOf={(row) => JSON.stringify([row.SourceNS, row.SourceName, row.DestinationName])}
            textOf={(row) => [
              qualified(row.SourceNS, row.SourceName),
              row.DestinationName,
              row.Action,
              row.Description,
            ]}
            columns={[
              ['From', 3, (row) => qualified(row.SourceNS, row.SourceName)],
              ['Action', 2, (row) => <Badge>{row.Action || 'by HTTP request'}</Badge>],
              [
                'To',
                3,
                (row) => (
                  <Link page="intentions" fields={{ destination: row.DestinationName }}>
                    {row.DestinationName === '*' ? '* (every service)' : row.DestinationName}
                  </Link>
                ),
              ],
              ['Description', 4, (row) => row.Description],
            ]}
            empty={<p class="hint">There are none in this namespace that you may see.</p>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function ToService({ destination }: { destination: string }): VNode {
  return (
    <Page title={`Intentions to ${destination}`} trail={<Link page="intentions">Intentions</Link>}>
      <Loaded live={useLive<Entry>(pathOfEntry(KIND, destination))}>
        {(entry) => <SourcesForm destination={destination} entry={entry} />}
      </Loaded>
    </Page>
  );
}

/** All intentions to one service are one config entry, and so are saved together. */
function SourcesForm({ destination, entry }: { destination: string; entry: Entry | undefined }): VNode {
  const sources = ((entry?.Sources ?? [{ Name: '', Action: 'allow' }]) as Source[]).map(
    ({ Precedence, ...source }) => source,
  );
  const save = async (values: Values, cas: number): Promise<{ version: number } | { href: string }> => {
    const [Name, Sources] = [values.Destination ?? '', JSON.parse(values.Callers || '[]')];
    if (Sources.length === 0)
      throw new Error(`Not saved: there must be a caller.${entry ? ' To remove them all, choose Delete.' : ''}`);
    const version = await saveEntry({ ...entry, Kind: KIND, Name, Sources }, entry, cas);
    return destination ? { version } : { href: hrefOf('intentions', { destination: Name }) };
  };
  const removal = entry && {
    what: `the intentions to "${destination}"`,
    effects: async () => [
      ownerOf(entry),
      listed(
        'Wildcards or the default policy then decide for',
        'caller',
        sources.map(({ Name, Action }) => `${Name} (${Action ?? 'by HTTP request'})`),
      ),
    ],
    act: () => deleteEntry(entry, destination).then(() => navigate(hrefOf('intentions'), { replaces: true })),
  };
  return (
    <Form
      place={['intentions', destination]}
      noun="service's list of intentions"
      verb={entry ? 'Save' : 'Create'}
      stored={{ Destination: entry?.Name ?? destination, Callers: jsonText(sources) }}
      version={entry?.ModifyIndex ?? 0}
      fields={[
        ...(destination ? [] : [{ name: 'Destination', isRequired: true, hint: 'A service, or * for every service.' }]),
        {
          name: 'Callers',
          hint: ownerOf(entry),
          render: (value: string, onInput: (value: string) => void) => (
            <Callers sources={JSON.parse(value || '[]')} onChange={(next) => onInput(jsonText(next))} />
          ),
        },
      ]}
      save={save}
      removal={removal}
    >
      {entry && (
        <p class="hint">
          Rules for HTTP requests are edited in{' '}
          <Link page="config" fields={{ kind: KIND, name: destination }}>
            the config entry
          </Link>
          .
        </p>
      )}
    </Form>
  );
}

function Callers({ sources, onChange }: { sources: readonly Source[]; onChange(next: Source[]): void }): VNode {
  const row = (source: Source, position: number): VNode => {
    const control = (name: 'Name' | 'Namespace' | 'Action' | 'Description') => ({
      'aria-label': `${name} of caller ${position + 1}`,
      value: source[name] ?? '',
      onInput: ({ currentTarget }: { currentTarget: { value: string } }) =>
        onChange(sources.with(position, { ...source, [name]: currentTarget.value || undefined })),
    });
    return (
      <div key={position} class="row">
        <input type="text" required placeholder="A service, or *" {...control('Name')} />
        <input type="text" placeholder="Namespace" {...control('Namespace')} />
        {source.Permissions ? (
          <Badge>by HTTP request</Badge>
        ) : (
          <select {...control('Action')}>
            <option>allow</option>
            <option>deny</option>
          </select>
        )}
        <input type="text" placeholder="Description" {...control('Description')} />
        <Button onClick={() => onChange(sources.toSpliced(position, 1))}>Remove</Button>
      </div>
    );
  };
  return (
    <>
      {sources.map(row)}
      <div class="row">
        <Button onClick={() => onChange([...sources, { Name: '', Action: 'allow' }])}>Add a caller</Button>
      </div>
    </>
  );
}

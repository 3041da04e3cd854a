import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { call, path } from '../api.js';
import { useLive } from '../live.js';
import { pairs } from '../parts/badges.js';
import { Field, useAction } from '../parts/form.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';
import { editable } from '../value.js';

interface UserEvent {
  readonly ID: string;
  readonly Name: string;
  readonly Payload: string | null;
  readonly NodeFilter: string;
  readonly ServiceFilter: string;
  readonly TagFilter: string;
}

export function Events(): VNode {
  const live = useLive<UserEvent[]>('/v1/event/list');
  const filtersOf = ({ NodeFilter: node, ServiceFilter: service, TagFilter: tag }: UserEvent): Record<string, string> =>
    Object.fromEntries(Object.entries({ node, service, tag }).filter(([, pattern]) => pattern));
  return (
    <Page title="Events">
      <FireForm />
      <h2>Received by this agent</h2>
      <Loaded live={live}>
        {(rows) => (
          <Table
            label="Events"
            rows={rows?.toReversed()}
            keyOf={(row) => row.ID}
            textOf={(row) => row.Name}
            columns={{
              Name: (row) => row.Name,
              Payload: (row) => <samp>{editable(row.Payload).text}</samp>,
              Filters: (row) => pairs(filtersOf(row)),
              ID: (row) => row.ID,
            }}
            empty={<Empty command="praetor event -name deploy v2">None yet. Fire one above, or run:</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function FireForm(): VNode {
  const [name, setName] = useState('');
  const [payload, setPayload] = useState('');
  const { submit, outcome } = useAction();
  const fire = async (): Promise<string> => {
    await call('PUT', path`/v1/event/fire/${name}`, { body: payload });
    return 'Fired.';
  };
  return (
    <form onSubmit={submit(fire)}>
      <div class="row">
        <Field label="Name" value={name} onInput={setName} isRequired />
        <Field label="Payload" value={payload} onInput={setPayload} />
        <button type="submit">Fire</button>
      </div>
      {outcome}
    </form>
  );
}

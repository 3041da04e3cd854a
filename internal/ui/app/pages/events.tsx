import type { VNode } from 'preact';
import { call, path } from '../api.js';
import { useLive } from '../live.js';
import { LongText, pairsOf, tags, time } from '../parts/badges.js';
import { Form } from '../parts/form.js';
import { List } from '../parts/list.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Page } from '../parts/page.js';
import { editable } from '../value.js';

interface UserEvent {
  readonly ID: string;
  readonly Name: string;
  readonly Payload: string;
  readonly Filters: Record<string, string>;
  readonly Time: string;
}

export function Events(): VNode {
  const live = useLive<UserEvent[]>('/v1/internal/ui/events', { ns: undefined });
  return (
    <Page title="Events">
      <Form
        place={['event']}
        noun="event"
        verb="Fire"
        stored={{}}
        version={0}
        fields={[{ name: 'Name', isRequired: true }, { name: 'Payload' }]}
        save={({ Name = '', Payload }) =>
          call('PUT', path`/v1/event/fire/${Name}`, { body: Payload }).then(() => ({ message: 'Fired.' }))
        }
      />
      <h2>The latest in this datacenter</h2>
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Events"
            rows={rows}
            keyOf={(row) => row.ID}
            textOf={(row) => [row.Name, row.ID, editable(row.Payload).text, ...pairsOf(row.Filters)]}
            columns={[
              ['Time', 3, (row) => time(row.Time)],
              ['Name', 3, (row) => row.Name],
              ['Payload', 5, (row) => row.Payload && <LongText text={editable(row.Payload).text} />],
              ['Filters', 3, (row) => tags(pairsOf(row.Filters))],
            ]}
            empty={
              <Empty command="praetor event -name deploy v2">
                There are none that you may see. Fire one above, or run:
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

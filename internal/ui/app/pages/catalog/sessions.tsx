import type { VNode } from 'preact';
import { call, path } from '../../api.js';
import { useLive } from '../../live.js';
import { Button, useAction } from '../../parts/action.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Link } from '../../parts/page.js';
import { confirming, listed } from '../../parts/removal.js';

interface Session {
  readonly ID: string;
  readonly Namespace: string;
  readonly Name: string;
  readonly TTL: string;
  readonly Behavior: string;
  readonly Locks: readonly string[];
}

export function Sessions({ node }: { node: string }): VNode {
  const live = useLive<Session[]>(path`/v1/internal/ui/sessions/${node}`);
  const action = useAction();
  const end = ({ ID, Name, Namespace: ns, Behavior, Locks }: Session): void =>
    action.run(
      confirming({
        verb: 'End',
        what: `the session ${Name ? `"${Name}"` : ID}`,
        effects: async () => [
          listed(Behavior === 'delete' ? 'That deletes' : 'That releases the locks on', 'key', Locks) ??
            'It holds no lock that you may see.',
        ],
        act: () =>
          call('PUT', path`/v1/session/destroy/${ID}`, { fields: { ns } }).then(() => 'The session has ended.'),
      }),
    );
  const locksOf = ({ Locks, Namespace: ns }: Session): VNode[] =>
    Locks.map((key) => (
      <div key={key}>
        <Link page="kv" fields={{ key, ns }}>
          {key}
        </Link>
      </div>
    ));
  return (
    <>
      {action.outcome}
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Sessions"
            rows={rows}
            keyOf={(row) => row.ID}
            textOf={(row) => [row.ID, row.Name, row.Namespace, ...row.Locks]}
            columns={[
              ['Name', 3, (row) => row.Name],
              ['ID', 6, (row) => row.ID],
              ['Locks', 5, locksOf],
              ['TTL', 2, (row) => row.TTL],
              [
                'Action',
                2,
                (row) => (
                  <Button isBusy={action.isBusy} onClick={() => end(row)}>
                    End
                  </Button>
                ),
              ],
            ]}
            empty={<p class="hint">It has no sessions that you may see.</p>}
          />
        )}
      </Loaded>
    </>
  );
}

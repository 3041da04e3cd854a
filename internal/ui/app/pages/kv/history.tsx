import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { path, statusOf } from '../../api.js';
import { useLive } from '../../live.js';
import { Button, useAction } from '../../parts/action.js';
import { Badge, LongText, time } from '../../parts/badges.js';
import { Dialog } from '../../parts/dialog.js';
import { Diff } from '../../parts/diff.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty } from '../../parts/page.js';
import { editable } from '../../value.js';
import { type Entry, store, valuesOf } from './entry.js';

type Version = Entry & { readonly Deleted?: boolean; readonly EndTime?: string };

export function History({ name, entry }: { name: string; entry: Entry | undefined }): VNode {
  const live = useLive<Version[]>(path`/v1/kv/${name}`, { history: '' });
  /** With the entry as it was when the two were compared, which a restore must still find. */
  const [compared, setCompared] = useState<{ former: Version; current: Entry | undefined }>();
  const action = useAction();
  if (statusOf(live.error) === 400)
    return (
      <Empty command="kv { history = 10 }">The servers keep no history. This in their configuration turns it on:</Empty>
    );
  const comparison = (former: Version, current: Entry | undefined): VNode => {
    const [from, to] = [valuesOf(current), valuesOf(former)];
    const restore = async (): Promise<string> => {
      await store(name, { ...to, Expiry: from.Expiry ?? '' }, current?.ModifyIndex ?? 0).finally(() =>
        setCompared(undefined),
      );
      return `Restored the value of index ${former.ModifyIndex}.`;
    };
    return (
      <Dialog title={`From now back to index ${former.ModifyIndex}`} onClose={() => setCompared(undefined)}>
        <Diff label="Value" from={from.Value ?? ''} to={to.Value ?? ''} />
        {from.Flags !== to.Flags && <Diff label="Flags" from={from.Flags || '0'} to={to.Flags || '0'} />}
        <div class="row">
          <Button onClick={() => setCompared(undefined)}>Close</Button>
          <Button isDanger isBusy={action.isBusy} onClick={() => action.run(restore)}>
            Restore
          </Button>
        </div>
      </Dialog>
    );
  };
  return (
    <>
      <h2>History</h2>
      {action.outcome}
      <Loaded live={live}>
        {(versions) => (
          <List
            label="History"
            rows={versions}
            keyOf={(row) => `${row.ModifyIndex} ${row.Deleted}`}
            columns={[
              ['Index', 2, (row) => row.ModifyIndex],
              [
                'Value',
                8,
                (row) =>
                  row.Deleted ? <Badge tone="critical">deleted</Badge> : <LongText text={editable(row.Value).text} />,
              ],
              ['Until', 4, (row) => time(row.EndTime) ?? (!row.Deleted && <Badge>now</Badge>)],
              [
                'Action',
                4,
                (row) =>
                  row.EndTime && (
                    <Button onClick={() => setCompared({ former: row, current: entry })}>Compare or restore</Button>
                  ),
              ],
            ]}
            empty={<p class="hint">It has no history yet.</p>}
          />
        )}
      </Loaded>
      {compared && comparison(compared.former, compared.current)}
    </>
  );
}

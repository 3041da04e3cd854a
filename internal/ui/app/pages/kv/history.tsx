import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { ApiError, path } from '../../api.js';
import { useLive } from '../../live.js';
import { Badge, time } from '../../parts/badges.js';
import { Diff } from '../../parts/diff.js';
import { Button, useAction } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty } from '../../parts/page.js';
import { Table } from '../../parts/table.js';
import { editable } from '../../value.js';
import { type Entry, store } from './entry.js';

type Version = Entry & { readonly Deleted?: boolean; readonly EndTime?: string };

export function History({ name, entry }: { name: string; entry: Entry | undefined }): VNode {
  const live = useLive<Version[]>(path`/v1/kv/${name}`, { history: '' });
  const [compared, setCompared] = useState<Version>();
  const { run, outcome } = useAction();
  if (live.error instanceof ApiError && live.error.status === 400)
    return <Empty command="kv { history = 10 }">The servers keep no history. This turns it on:</Empty>;
  const restore = async ({ Value, Flags, ModifyIndex }: Version): Promise<string> => {
    await store(name, { ...editable(Value), flags: String(Flags), ttl: '', base: entry?.ModifyIndex ?? 0 });
    return `Restored the value of index ${ModifyIndex}.`;
  };
  const actions = (version: Version): VNode => (
    <div class="row">
      <Button onClick={() => setCompared(version)}>Compare</Button>
      <Button onClick={() => run(() => restore(version))}>Restore</Button>
    </div>
  );
  return (
    <>
      <h2>History</h2>
      <Loaded live={live}>
        {(versions) => (
          <Table
            label="History"
            rows={versions}
            keyOf={(row) => `${row.ModifyIndex} ${row.Deleted}`}
            columns={{
              Index: (row) => row.ModifyIndex,
              Value: (row) =>
                row.Deleted ? <Badge tone="critical">deleted</Badge> : <samp>{preview(editable(row.Value).text)}</samp>,
              Until: (row) => time(row.EndTime) ?? (!row.Deleted && <Badge tone="passing">now</Badge>),
              Actions: (row) => row.EndTime && actions(row),
            }}
            empty={<p class="hint">It has no history yet.</p>}
          />
        )}
      </Loaded>
      {outcome}
      {compared && (
        <section aria-label="Difference">
          <h3>From index {compared.ModifyIndex} to now</h3>
          <Diff from={editable(compared.Value).text} to={editable(entry?.Value).text} />
        </section>
      )}
    </>
  );
}

function preview(text: string): string {
  const line = text.slice(0, 200).replace(/\s+/g, ' ');
  return line.length > 60 ? `${line.slice(0, 60)}…` : line;
}

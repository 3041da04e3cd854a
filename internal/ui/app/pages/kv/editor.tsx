import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { scope } from '../../address.js';
import { call, path } from '../../api.js';
import { useLive } from '../../live.js';
import { time } from '../../parts/badges.js';
import { Diff } from '../../parts/diff.js';
import { Button, DeleteButton, Field, useAction } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Facts, Page } from '../../parts/page.js';
import { editable } from '../../value.js';
import { type Change, type Entry, store, trailOf } from './entry.js';
import { History } from './history.js';

/** What has been typed and not saved. It outlives a visit to another page, such as the login. */
const drafts = new Map<string, Change>();
addEventListener('beforeunload', (event) => drafts.size > 0 && event.preventDefault());

export function Editor({ name }: { name: string }): VNode {
  const live = useLive<Entry[]>(path`/v1/kv/${name}`);
  return (
    <Page title={name} trail={trailOf(name)}>
      <Loaded live={live}>
        {(found) => (
          <>
            <Form name={name} entry={found?.[0]} />
            <History name={name} entry={found?.[0]} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Form({ name, entry }: { name: string; entry: Entry | undefined }): VNode {
  const [draft, setDraft] = useDraft(name);
  const { run, submit, outcome } = useAction();
  const stored = {
    ...editable(entry?.Value),
    flags: String(entry?.Flags || ''),
    ttl: '',
    base: entry?.ModifyIndex ?? 0,
  };
  const shown = draft ?? stored;
  const edit = (part: keyof Change) => (text: string) => setDraft(() => ({ ...shown, [part]: text }));
  const save = async (change: Change): Promise<string> => {
    const base = await store(name, change);
    // More may have been typed meanwhile.
    setDraft((latest) => (latest && latest !== draft ? { ...latest, base } : undefined));
    return 'Saved.';
  };
  const remove = async (): Promise<string> => {
    const { value: isDone } = await call<boolean>('DELETE', path`/v1/kv/${name}`, { fields: { cas: stored.base } });
    if (!isDone) throw new Error('Not deleted: someone else has changed this key.');
    setDraft(() => undefined);
    return 'Deleted.';
  };
  return (
    <form onSubmit={submit(() => save(shown))}>
      {!entry && <p class="hint">This key does not exist. Save to create it.</p>}
      <Facts
        of={[
          ['Modify index', entry?.ModifyIndex],
          ['Locked by the session', entry?.Session],
          ['Expires, unless it is saved again', time(entry?.ExpirationTime)],
        ]}
      />
      <Field
        label={shown.encoding === 'base64' ? 'Value, in base64' : 'Value'}
        rows={10}
        value={shown.text}
        onInput={edit('text')}
      />
      <div class="row">
        <Field label="Flags" value={shown.flags} placeholder="0" onInput={edit('flags')} />
        <Field label="Time to live" value={shown.ttl} placeholder="none, or such as 30s" onInput={edit('ttl')} />
      </div>
      {shown.base !== stored.base && (
        <section class="notice warning" aria-label="Conflict">
          <p>Someone {entry ? 'changed' : 'deleted'} this key after you began. From what is stored to yours:</p>
          <Diff from={stored.text} to={shown.text} />
          <Button onClick={() => run(() => save({ ...shown, base: stored.base }))}>Overwrite with mine</Button>
        </section>
      )}
      <div class="row">
        <button type="submit">Save</button>
        {draft && <Button onClick={() => setDraft(() => undefined)}>Discard my changes</Button>}
        {entry && <DeleteButton what={name} onClick={() => run(remove)} />}
      </div>
      {outcome}
    </form>
  );
}

type Draft = Change | undefined;

function useDraft(name: string): [Draft, (update: (latest: Draft) => Draft) => void] {
  const [place] = useState(JSON.stringify([scope(), name]));
  const [draft, setDraft] = useState(drafts.get(place));
  return [
    draft,
    (update) => {
      const next = update(drafts.get(place));
      if (next) drafts.set(place, next);
      else drafts.delete(place);
      setDraft(next);
    },
  ];
}

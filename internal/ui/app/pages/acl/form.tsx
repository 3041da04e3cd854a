import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { hrefOf, navigate } from '../../address.js';
import { call, path } from '../../api.js';
import { useLive } from '../../live.js';
import { tags, time } from '../../parts/badges.js';
import { Button, DeleteButton, Field, Secret, useAction } from '../../parts/form.js';
import { Loaded } from '../../parts/loaded.js';
import { Facts } from '../../parts/page.js';
import { type AclObject, identitiesOf, idOf, type Kind, linksOf, POLICY, type Reference, TOKEN } from './kinds.js';

const RULES = 'key_prefix "app/" {\n  policy = "read"\n}';

/** A save sends back what is stored with the edits on top, so that a field with no control here is kept. */
export function AclForm({ kind, stored }: { kind: Kind; stored: AclObject }): VNode {
  /** With the ModifyIndex that they began at. */
  const [edits, setEdits] = useState<AclObject>({});
  const edit = (more: AclObject): void => setEdits({ ModifyIndex: stored.ModifyIndex, ...edits, ...more });
  const { run, submit, outcome } = useAction();
  const [id, shown] = [idOf(stored), { ...stored, ...edits }];
  const target = id ? path`/v1/acl/${kind.one}/${id}` : `/v1/acl/${kind.one}`;
  const text = (label: 'Name' | 'Description' | 'Rules', more = {}): VNode => (
    <Field label={label} value={shown[label] ?? ''} onInput={(value) => edit({ [label]: value })} {...more} />
  );
  const save = async (): Promise<string> => {
    if (shown.ModifyIndex !== stored.ModifyIndex)
      throw new Error(`Not saved: someone else has changed this ${kind.one}.`);
    const { value = {} } = await call<AclObject>('PUT', target, { body: JSON.stringify(shown) });
    setEdits({});
    if (!id) navigate(hrefOf(kind.many, { id: idOf(value) }));
    return 'Saved.';
  };
  const remove = async (): Promise<undefined> => {
    await call('DELETE', target);
    navigate(hrefOf(kind.many));
  };
  return (
    <form onSubmit={submit(save)}>
      <Facts
        of={[
          ['ID', stored.ID],
          [
            'Secret',
            stored.SecretID && (
              <Secret>
                <code>{stored.SecretID}</code>
              </Secret>
            ),
          ],
          ['Created', time(stored.CreateTime)],
          ['Expires', time(stored.ExpirationTime)],
          ['Auth method', stored.AuthMethod],
          ['Identities', tags(identitiesOf(stored))],
          ['Datacenters', stored.Local ? 'this one only' : tags(stored.Datacenters)],
        ]}
      />
      {kind !== TOKEN && text('Name', { isRequired: true })}
      {text('Description')}
      {kind === POLICY && text('Rules', { rows: 14, placeholder: RULES })}
      {kind.links.map((to) => (
        <Links key={to.one} to={to} chosen={linksOf(shown, to)} onChange={(next) => edit({ [to.title]: next })} />
      ))}
      <div class="row">
        <button type="submit">Save</button>
        {id && 'ModifyIndex' in edits && <Button onClick={() => setEdits({})}>Discard my changes</Button>}
        {id && <DeleteButton what={`this ${kind.one}`} onClick={() => run(remove)} />}
      </div>
      {outcome}
    </form>
  );
}

function Links(props: { to: Kind; chosen: readonly Reference[]; onChange(next: Reference[]): void }): VNode {
  const { to, chosen, onChange } = props;
  const live = useLive<Reference[]>(`/v1/acl/${to.many}`, {}, { polls: true });
  const box = ({ ID, Name }: Reference): VNode => {
    const others = chosen.filter((each) => each.ID !== ID);
    const isChosen = others.length < chosen.length;
    return (
      <label key={ID} class="choice">
        <input type="checkbox" checked={isChosen} onChange={() => onChange(isChosen ? others : [...others, { ID }])} />
        {Name}
      </label>
    );
  };
  return (
    <fieldset>
      <legend>{to.title}</legend>
      <Loaded live={live}>{(all) => (all?.length ? all.map(box) : <p class="hint">There are none yet.</p>)}</Loaded>
    </fieldset>
  );
}

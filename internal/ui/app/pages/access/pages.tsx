import type { VNode } from 'preact';
import { type Json, stringifyJson } from '../../../../lib/json/exact.js';
import { field, hrefOf, navigate } from '../../address.js';
import { call, messageOf, path, statusOf } from '../../api.js';
import { useLive } from '../../live.js';
import { useOwnToken } from '../../own-token.js';
import { Secret } from '../../parts/action.js';
import { LongText, tags, time } from '../../parts/badges.js';
import { Form } from '../../parts/form.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Facts, Link, Page } from '../../parts/page.js';
import { casInPrimary } from '../../primary.js';
import { draftKey, drafts, type Values } from '../../session.js';
import { useStore } from '../../store.js';
import { POLICIES, ROLES, TOKENS } from './acl.js';
import type { Collection, Item } from './collection.js';
import { AUTH_METHODS, BINDING_RULES } from './login-methods.js';
import { NAMESPACES } from './namespaces.js';

export const Tokens = (): VNode => pageFor(TOKENS);
export const Policies = (): VNode => pageFor(POLICIES);
export const Roles = (): VNode => pageFor(ROLES);
export const AuthMethods = (): VNode => pageFor(AUTH_METHODS);
export const BindingRules = (): VNode => pageFor(BINDING_RULES);
export const Namespaces = (): VNode => pageFor(NAMESPACES);

function pageFor(of: Collection): VNode {
  const id = field('id');
  if (id) return <One of={of} id={id} />;
  if (field('new') === undefined) return <All of={of} />;
  return (
    <Page title={`New ${of.noun}`} trail={<Link page={of.page}>{of.title}</Link>}>
      <ItemForm of={of} id="" item={undefined} />
    </Page>
  );
}

function All({ of }: { of: Collection }): VNode {
  const live = useLive<Item[]>(of.listPath);
  const tagsOf = (item: Item): string[] => of.tagsOf(item).filter((tag): tag is string => Boolean(tag));
  const create = live.answer && !live.error && (
    <Link page={of.page} fields={{ new: '' }} look="button">
      New {of.noun}
    </Link>
  );
  return (
    <Page title={of.title} actions={create}>
      <Loaded live={live}>
        {(rows) => (
          <List
            label={of.title}
            rows={rows?.toSorted((a, b) => of.nameOf(a).localeCompare(of.nameOf(b)))}
            keyOf={of.idOf}
            textOf={(row) => [of.idOf(row), of.nameOf(row), row.Description, ...tagsOf(row)]}
            columns={[
              [
                of === TOKENS ? 'Accessor' : 'Name',
                1,
                (row) => (
                  <Link page={of.page} fields={{ id: of.idOf(row) }}>
                    {of.nameOf(row)}
                  </Link>
                ),
              ],
              ['Description', 1, (row) => row.Description && <LongText text={row.Description} isProse />],
              ['Details', 1, (row) => tags(tagsOf(row))],
            ]}
            empty={<Empty>There are no {of.title.toLowerCase()} here yet.</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function One({ of, id }: { of: Collection; id: string }): VNode {
  const [live, self] = [useLive<Item>(of.path + path`/${id}`), useOwnToken()];
  // A token that is not there gets the same answer as a request with one.
  const isGone =
    of === TOKENS &&
    statusOf(live.error) === 403 &&
    /not found/.test(messageOf(live.error)) &&
    self.answer &&
    !self.error;
  const [item, draft] = [isGone ? undefined : live.answer?.value, useStore(drafts).get(draftKey(of.page, id))];
  return (
    <Page title={item && !live.error ? of.nameOf(item) : id} trail={<Link page={of.page}>{of.title}</Link>}>
      <Loaded live={isGone ? { answer: { value: undefined } } : live}>
        {() =>
          item || draft ? (
            <ItemForm of={of} id={id} item={item} />
          ) : (
            <Empty>
              There is no such {of.noun}. It may have {of === TOKENS && 'expired, or '}been deleted.
            </Empty>
          )
        }
      </Loaded>
    </Page>
  );
}

function ItemForm({ of, id, item }: { of: Collection; id: string; item: Item | undefined }): VNode {
  const target = item ? of.path + path`/${id}` : of.path;
  const casOf = async (cas: number): Promise<number> =>
    item && of.isGlobal(item) ? await casInPrimary(target, item, cas) : cas;
  const save = async (values: Values, given: number): Promise<{ version: number } | { href: string }> => {
    const [cas, body] = [await casOf(given), stringifyJson({ ...item, ...(await of.bodyOf(values)) } as Json)];
    const { value: saved = {} } = await call<Item>('PUT', target, { fields: { cas }, body });
    return item ? { version: saved.ModifyIndex ?? 0 } : { href: hrefOf(of.page, { id: of.idOf(saved) }) };
  };
  const removal = item && {
    what: `the ${of.noun} "${of.nameOf(item)}"`,
    effects: () => of.effectsOf(item),
    async act() {
      await call('DELETE', target, { fields: { cas: await casOf(item.ModifyIndex ?? 0) } });
      navigate(hrefOf(of.page), { replaces: true });
    },
  };
  const secret = item?.SecretID && (
    <Secret>
      <code>{item.SecretID}</code>
    </Secret>
  );
  return (
    <Form
      place={[of.page, id]}
      noun={of.noun}
      stored={of.valuesOf(item ?? {})}
      version={item?.ModifyIndex ?? 0}
      fields={of.fieldsOf(item ?? {})}
      verb={id ? 'Save' : 'Create'}
      save={save}
      removal={removal}
    >
      <Facts
        of={[
          ['ID', item?.ID],
          ['Type', item?.Type],
          ['Secret', secret],
          ['Created', time(item?.CreateTime)],
          ['Expires', time(item?.ExpirationTime)],
          ['Being deleted since', time(item?.DeletedAt)],
          ['Auth method', item?.AuthMethod],
          ['Holds in', item?.Local && 'this datacenter only'],
        ]}
      />
    </Form>
  );
}

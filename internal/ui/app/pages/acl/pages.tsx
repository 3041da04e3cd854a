import type { VNode } from 'preact';
import { field } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { tags } from '../../parts/badges.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Link, Page } from '../../parts/page.js';
import { Table } from '../../parts/table.js';
import { AclForm } from './form.js';
import { type AclObject, identitiesOf, idOf, type Kind, linksOf, POLICY, ROLE, TOKEN } from './kinds.js';

export const Tokens = (): VNode => pageFor(TOKEN);
export const Policies = (): VNode => pageFor(POLICY);
export const Roles = (): VNode => pageFor(ROLE);

function pageFor(kind: Kind): VNode {
  const id = field('id');
  if (id) return <One kind={kind} id={id} />;
  if (field('new') === undefined) return <All kind={kind} />;
  return (
    <Page title={`New ${kind.one}`} trail={<Link page={kind.many}>{kind.title}</Link>}>
      <AclForm kind={kind} stored={{}} />
    </Page>
  );
}

function All({ kind }: { kind: Kind }): VNode {
  const live = useLive<AclObject[]>(`/v1/acl/${kind.many}`);
  const grants = (row: AclObject): string[] => [
    ...kind.links.flatMap((to) => linksOf(row, to).map(({ Name }) => `${to.one} ${Name}`)),
    ...identitiesOf(row),
  ];
  const create = live.answer && (
    <Link page={kind.many} fields={{ new: '' }} look="button">
      New {kind.one}
    </Link>
  );
  return (
    <Page title={kind.title} actions={create}>
      <Loaded live={live}>
        {(rows) => (
          <Table
            label={kind.title}
            rows={rows}
            keyOf={idOf}
            textOf={(row) => [idOf(row), row.Name, row.Description, ...grants(row)].join('\n')}
            columns={{
              [kind === TOKEN ? 'Accessor' : 'Name']: (row) => (
                <Link page={kind.many} fields={{ id: idOf(row) }}>
                  {row.Name ?? idOf(row)}
                </Link>
              ),
              Description: (row) => row.Description,
              ...(kind !== POLICY && { Grants: (row: AclObject) => tags(grants(row)) }),
            }}
            empty={
              <Empty>
                There are no {kind.many} here. Choose New {kind.one} to make one.
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

function One({ kind, id }: { kind: Kind; id: string }): VNode {
  const live = useLive<AclObject>(path`/v1/acl/${kind.one}/${id}`);
  return (
    <Page title={live.answer?.value?.Name ?? id} trail={<Link page={kind.many}>{kind.title}</Link>}>
      <Loaded live={live}>
        {(stored) => (stored ? <AclForm kind={kind} stored={stored} /> : <Empty>There is no such {kind.one}.</Empty>)}
      </Loaded>
    </Page>
  );
}

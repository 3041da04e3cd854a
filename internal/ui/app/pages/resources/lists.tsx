// The browser for any registered type.
import type { VNode } from 'preact';
import { field } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { Badge, pairsOf, STATES, tags } from '../../parts/badges.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Link, Page, Tabs } from '../../parts/page.js';
import { ControllerList } from '../controllers.js';
import { type Condition, conditionBadge, nameOfType, resourceLink, stateOfCondition, type TypeInfo } from './common.js';
import { DeadControllers, OneResource } from './details.js';
import { ResourceEditor } from './editor.js';

interface Summary {
  readonly name: string;
  readonly labels?: Record<string, string>;
  readonly conditions?: readonly Condition[];
  readonly owner?: { readonly type: string; readonly namespace: string; readonly name: string };
  readonly isDeleting?: boolean;
}

export function Resources(): VNode {
  const [type, name] = [field('type'), field('name')];
  if (!type) return <Types />;
  if (field('edit') !== undefined) return <ResourceEditor type={type} name={name} />;
  return name ? <OneResource type={type} name={name} /> : <OneType type={type} />;
}

function Types(): VNode {
  const live = useLive<{ types: TypeInfo[] }>('/api', { ns: undefined }, { polls: true });
  return (
    <Page title="Resources">
      <Loaded live={live}>
        {(found) => (
          <List
            label="Types"
            rows={found?.types}
            keyOf={(row) => nameOfType(row.type)}
            textOf={(row) => [nameOfType(row.type), ...(row.shortNames ?? [])]}
            columns={[
              [
                'Type',
                2,
                ({ type }) => (
                  <Link page="resources" fields={{ type: nameOfType(type) }}>
                    {nameOfType(type)}
                  </Link>
                ),
              ],
              ['Scope', 1, (row) => row.scope],
            ]}
            empty={<Empty>There are no types that you may see.</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneType({ type }: { type: string }): VNode {
  const views = { Resources: () => <Summaries type={type} />, Controllers: () => <ControllerList type={type} /> };
  return (
    <Page
      title={type}
      trail={<Link page="resources">Resources</Link>}
      actions={
        <Link page="resources" fields={{ type, edit: '' }} look="button">
          New resource
        </Link>
      }
    >
      <DeadControllers type={type} />
      <Tabs page="resources" fields={{ type }} views={views} />
    </Page>
  );
}

function Summaries({ type }: { type: string }): VNode {
  // A change of status or of labels raises no index, so a blocking query would miss it.
  return (
    <Loaded live={useLive<Summary[]>(path`/v1/internal/ui/resources/${type}`, {}, { polls: true })}>
      {(rows) => (
        <List
          label="Resources"
          rows={rows}
          keyOf={(row) => row.name}
          stateOf={({ conditions = [] }) =>
            STATES.find((state) => conditions.some((each) => stateOfCondition(each) === state))
          }
          textOf={(row) => [row.name, row.owner?.name, ...pairsOf(row.labels)]}
          columns={[
            ['Name', 4, (row) => resourceLink(type, row.name, undefined)],
            [
              'Conditions',
              4,
              (row) =>
                (row.isDeleting || row.conditions) && (
                  <>
                    {row.isDeleting && <Badge tone="warning">being deleted</Badge>}
                    {row.conditions?.map(conditionBadge)}
                  </>
                ),
            ],
            ['Labels', 3, (row) => tags(pairsOf(row.labels))],
            [
              'Owner',
              3,
              ({ owner }) =>
                owner &&
                resourceLink(owner.type, owner.name, owner.namespace, `${owner.type.split('.').at(-1)} ${owner.name}`),
            ],
          ]}
          empty={<Empty>{rows ? 'There are none here that you may see.' : 'There is no such type.'}</Empty>}
        />
      )}
    </Loaded>
  );
}

import type { VNode } from 'preact';
import { field } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { Badge, type Counts, Health, pairsOf, tags, worstOf } from '../../parts/badges.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Facts, Link, Page, Tabs } from '../../parts/page.js';
import {
  addressOf,
  type Check,
  Checks,
  type Node,
  nodeLink,
  type Service,
  serviceLink,
  stateOfAll,
  Verdict,
} from './common.js';
import { Maintenance } from './maintenance.js';
import { Sessions } from './sessions.js';

export type NodeRow = Counts & Omit<Node, 'ID'> & { Maintenance?: string };

/** A node is in no namespace, so its page shows what it has in all of them, as the list counts it. */
const EVERYWHERE = { ns: '*' };

export function Nodes(): VNode {
  const name = field('name');
  return name ? <OneNode name={name} /> : <AllNodes />;
}

function AllNodes(): VNode {
  const live = useLive<NodeRow[]>('/v1/health/nodes');
  return (
    <Page title="Nodes">
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Nodes"
            rows={rows}
            keyOf={(row) => row.Node}
            stateOf={worstOf}
            textOf={(row) => [row.Node, row.Address, row.Maintenance, ...pairsOf(row.Meta)]}
            columns={[
              ['Node', 3, (row) => nodeLink(row.Node)],
              [
                'Checks',
                5,
                (row) => (
                  <>
                    <Health of={row} />
                    {row.Maintenance && <Badge>maintenance: {row.Maintenance}</Badge>}
                  </>
                ),
              ],
              ['Address', 3, (row) => row.Address],
            ]}
            empty={
              <Empty command='node_prefix "" { policy = "read" }'>
                There are no nodes that you may see. A token needs this rule for them:
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneNode({ name }: { name: string }): VNode {
  const live = useLive<{ Node: Node | null; Services: Service[] | null } | null>(
    path`/v1/catalog/node-services/${name}`,
    EVERYWHERE,
  );
  const checks = useLive<Check[]>(path`/v1/health/node/${name}`, EVERYWHERE);
  const details = (node: Node, services: Service[], all: Check[] = []): VNode => {
    const count = (state: string): number => all.filter(({ Status }) => Status === state).length;
    const counts = { Passing: count('passing'), Warning: count('warning'), Critical: count('critical') };
    const views = {
      Services: () => <Services node={node} services={services} checks={all} />,
      Checks: () => <Checks rows={all} empty="It has no checks." />,
      Sessions: () => <Sessions node={node.Node} />,
      Maintenance: () => <Maintenance node={node} services={services} checks={all} />,
    };
    const own = all.filter(({ ServiceID, Status }) => !ServiceID && Status !== 'passing');
    return (
      <>
        <Facts
          of={[
            ['Checks', <Health key="health" of={counts} />],
            ['Address', node.Address],
            ['ID', node.ID],
            ['Meta', tags(pairsOf(node.Meta).filter((pair) => !pair.endsWith('=')))],
          ]}
        />
        {own.length > 0 && (
          <p>
            <Verdict checks={own} />
          </p>
        )}
        <Tabs page="nodes" fields={{ name }} views={views} />
      </>
    );
  };
  return (
    <Page title={name} trail={<Link page="nodes">Nodes</Link>}>
      <Loaded live={live}>
        {(found) => {
          const node = found?.Node;
          if (!node) return <Empty>There is no such node that you may see.</Empty>;
          return <Loaded live={checks}>{(all) => details(node, found.Services ?? [], all)}</Loaded>;
        }}
      </Loaded>
    </Page>
  );
}

function Services({
  node,
  services,
  checks,
}: {
  node: Node;
  services: readonly Service[];
  checks: readonly Check[];
}): VNode {
  const bySubject = new Map<string, Check[]>();
  const subjectOf = (namespace: string | undefined, id: string): string =>
    id && JSON.stringify([namespace, id.toLowerCase()]);
  for (const check of checks) {
    const subject = subjectOf(check.Namespace, check.ServiceID);
    bySubject.set(subject, [...(bySubject.get(subject) ?? []), check]);
  }
  const rows = services.map((service) => ({
    ...service,
    checks: ['', subjectOf(service.Namespace, service.ID)].flatMap((subject) => bySubject.get(subject) ?? []),
  }));
  return (
    <List
      label="Instances"
      rows={rows}
      keyOf={(row) => subjectOf(row.Namespace, row.ID)}
      stateOf={(row) => stateOfAll(row.checks)}
      textOf={(row) => [row.Service, row.ID, row.Namespace, ...(row.Tags ?? []), ...pairsOf(row.Meta)]}
      columns={[
        ['Service', 3, (row) => serviceLink(row.Service, row.Namespace || 'default')],
        ['Health', 6, (row) => <Verdict checks={row.checks} />],
        ['Instance', 3, (row) => row.ID],
        ['Address', 3, (row) => addressOf(node, row)],
        ['Tags', 4, (row) => tags(row.Tags)],
      ]}
      empty={<p class="hint">There are no services on it that you may see.</p>}
    />
  );
}

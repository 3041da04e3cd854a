import type { VNode } from 'preact';
import { field } from '../../address.js';
import { path } from '../../api.js';
import { useLive } from '../../live.js';
import { Badge, type Counts, Health, pairsOf, tags, worstOf } from '../../parts/badges.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Link, Page, Tabs } from '../../parts/page.js';
import { Connections } from '../mesh/connections.js';
import {
  addressOf,
  type Check,
  Checks,
  keyOfCheck,
  type Node,
  nodeLink,
  type Service,
  serviceLink,
  stateOfAll,
  Verdict,
} from './common.js';

export type ServiceRow = Counts & { Name: string; Kind: string; Tags: string[]; Meta?: string[]; Maintenance?: number };
type Instance = { Node: Node; Service: Service; Checks: Check[] };

export function Services(): VNode {
  const name = field('name');
  return name ? <OneService name={name} /> : <AllServices />;
}

function AllServices(): VNode {
  const live = useLive<ServiceRow[]>('/v1/health/services');
  return (
    <Page title="Services">
      <Loaded live={live}>
        {(rows) => (
          <List
            label="Services"
            rows={rows}
            keyOf={(row) => row.Name}
            stateOf={worstOf}
            textOf={(row) => [row.Name, row.Kind, ...row.Tags, ...(row.Meta ?? [])]}
            columns={[
              ['Service', 3, (row) => serviceLink(row.Name)],
              [
                'Instances',
                4,
                (row) => (
                  <>
                    <Health of={row} />
                    {Boolean(row.Maintenance) && <Badge>{row.Maintenance} in maintenance</Badge>}
                  </>
                ),
              ],
              ['Tags', 4, (row) => tags([...(row.Kind ? [row.Kind] : []), ...row.Tags])],
            ]}
            empty={
              <Empty command="praetor services register -name web -port 8080">
                There are no services in this namespace that you may see. This registers one:
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneService({ name }: { name: string }): VNode {
  const live = useLive<Instance[]>(path`/v1/health/service/${name}`);
  // Each of a node's instances lists the node's own checks.
  const checksOf = (rows: Instance[] = []): Check[] => [
    ...new Map(rows.flatMap((row) => row.Checks).map((check) => [keyOfCheck(check), check])).values(),
  ];
  const views = {
    Instances: () => <Loaded live={live}>{(rows) => <Instances rows={rows} />}</Loaded>,
    Checks: () => (
      <Loaded live={live}>{(rows) => <Checks rows={checksOf(rows)} empty="Its instances have no checks." />}</Loaded>
    ),
    Connections: () => <Connections name={name} />,
  };
  return (
    <Page title={name} trail={<Link page="services">Services</Link>}>
      <Tabs page="services" fields={{ name }} views={views} />
    </Page>
  );
}

function Instances({ rows }: { rows: readonly Instance[] | undefined }): VNode {
  const labelsOf = ({ Service }: Instance): string[] => [...(Service.Tags ?? []), ...pairsOf(Service.Meta)];
  return (
    <List
      label="Instances"
      rows={rows}
      keyOf={(row) => JSON.stringify([row.Node.Node, row.Service.ID])}
      stateOf={(row) => stateOfAll(row.Checks)}
      textOf={(row) => [row.Service.ID, row.Node.Node, addressOf(row.Node, row.Service), ...labelsOf(row)]}
      columns={[
        ['Instance', 3, (row) => row.Service.ID],
        ['Health', 6, (row) => <Verdict checks={row.Checks} />],
        ['Node', 3, (row) => nodeLink(row.Node.Node)],
        ['Address', 3, (row) => addressOf(row.Node, row.Service)],
        ['Tags, meta', 4, (row) => tags(labelsOf(row))],
      ]}
      empty={<Empty>This service has no instance in this namespace that you may see.</Empty>}
    />
  );
}

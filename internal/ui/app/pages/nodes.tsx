import type { VNode } from 'preact';
import { field } from '../address.js';
import { path } from '../api.js';
import { useLive } from '../live.js';
import { type Counts, Health, pairs, tags } from '../parts/badges.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Facts, Link, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';
import { addressOf, type Check, Checks, type Node, nodeLink, type Service, serviceLink } from './catalog.js';

export function Nodes(): VNode {
  const name = field('name');
  return name ? <OneNode name={name} /> : <AllNodes />;
}

function AllNodes(): VNode {
  const live = useLive<(Counts & { Node: string; Address: string })[]>('/v1/health/nodes');
  return (
    <Page title="Nodes">
      <Loaded live={live}>
        {(rows) => (
          <Table
            label="Nodes"
            rows={rows}
            keyOf={(row) => row.Node}
            textOf={(row) => `${row.Node}\n${row.Address}`}
            columns={{
              Node: (row) => nodeLink(row.Node),
              Checks: (row) => <Health of={row} />,
              Address: (row) => row.Address,
            }}
            empty={<Empty>There are no nodes that you may see. Log in with a token that can read them.</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneNode({ name }: { name: string }): VNode {
  const live = useLive<{ Node: Node | null; Services: Service[] | null } | null>(
    path`/v1/catalog/node-services/${name}`,
  );
  const checks = useLive<Check[]>(path`/v1/health/node/${name}`);
  const details = (node: Node, services: Service[] | null): VNode => (
    <>
      <Facts
        of={[
          ['Address', node.Address],
          ['ID', node.ID],
          ['Metadata', pairs(node.Meta)],
        ]}
      />
      <h2>Services</h2>
      <Table
        label="Services"
        rows={services}
        keyOf={(row) => row.ID}
        columns={{
          Service: (row) => serviceLink(row.Service),
          Instance: (row) => row.ID,
          Address: (row) => addressOf(node, row),
          Tags: (row) => tags(row.Tags),
        }}
        empty={<p class="hint">There are no services on it.</p>}
      />
      <Loaded live={checks}>{(rows) => <Checks of={rows ?? []} />}</Loaded>
    </>
  );
  return (
    <Page title={name} trail={<Link page="nodes">Nodes</Link>}>
      <Loaded live={live}>
        {(found) => (found?.Node ? details(found.Node, found.Services) : <Empty>There is no such node.</Empty>)}
      </Loaded>
    </Page>
  );
}

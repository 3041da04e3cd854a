import type { VNode } from 'preact';
import { field } from '../address.js';
import { path } from '../api.js';
import { useLive } from '../live.js';
import { type Counts, Health, pairs, tags } from '../parts/badges.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Link, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';
import { addressOf, type Check, Checks, countsOf, type Node, nodeLink, type Service, serviceLink } from './catalog.js';

export function Services(): VNode {
  const name = field('name');
  return name ? <OneService name={name} /> : <AllServices />;
}

function AllServices(): VNode {
  const live = useLive<(Counts & { Name: string; Kind: string; Tags: string[] })[]>('/v1/health/services');
  return (
    <Page title="Services">
      <Loaded live={live}>
        {(rows) => (
          <Table
            label="Services"
            rows={rows}
            keyOf={(row) => row.Name}
            textOf={(row) => [row.Name, ...row.Tags].join('\n')}
            columns={{
              Service: (row) => serviceLink(row.Name),
              Instances: (row) => <Health of={row} />,
              Tags: (row) => tags([...(row.Kind ? [row.Kind] : []), ...row.Tags.slice(0, 20)]),
            }}
            empty={
              <Empty command="praetor services register -name web -port 8080">
                There are no services that you may see. Log in, or register one:
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

function OneService({ name }: { name: string }): VNode {
  const live = useLive<{ Node: Node; Service: Service; Checks: Check[] }[]>(path`/v1/health/service/${name}`);
  return (
    <Page title={name} trail={<Link page="services">Services</Link>}>
      <Loaded live={live}>
        {(rows = []) => (
          <>
            <Table
              label="Instances"
              rows={rows}
              keyOf={(row) => JSON.stringify([row.Node.Node, row.Service.ID])}
              textOf={(row) => [row.Service.ID, row.Node.Node, ...(row.Service.Tags ?? [])].join('\n')}
              columns={{
                Instance: (row) => row.Service.ID,
                Checks: (row) => <Health of={countsOf(row.Checks)} />,
                Node: (row) => nodeLink(row.Node.Node),
                Address: (row) => addressOf(row.Node, row.Service),
                Tags: (row) => [tags(row.Service.Tags), pairs(row.Service.Meta)],
              }}
              empty={<Empty>This service has no instance that you may see.</Empty>}
            />
            {rows.length > 0 && <Checks of={rows.flatMap((row) => row.Checks)} />}
          </>
        )}
      </Loaded>
    </Page>
  );
}

// What the pages of services and of nodes share.
import type { VNode } from 'preact';
import { type Counts, Status } from '../parts/badges.js';
import { Link } from '../parts/page.js';
import { Table } from '../parts/table.js';

export interface Node {
  readonly ID: string;
  readonly Node: string;
  readonly Address: string;
  readonly Meta: Record<string, string> | null;
}

export interface Service {
  readonly ID: string;
  readonly Service: string;
  readonly Address: string;
  readonly Port: number;
  readonly Tags: string[] | null;
  readonly Meta: Record<string, string> | null;
}

export interface Check {
  readonly Node: string;
  readonly CheckID: string;
  readonly Name: string;
  readonly Status: string;
  readonly Output: string;
  readonly ServiceID: string;
}

export function countsOf(checks: readonly Check[]): Counts {
  const [Passing = 0, Warning = 0] = ['passing', 'warning'].map(
    (status) => checks.filter((check) => check.Status === status).length,
  );
  return { Passing, Warning, Critical: checks.length - Passing - Warning };
}

export function addressOf(node: Node, { Address, Port }: Service): string {
  const host = Address || node.Address;
  return Port ? `${host.includes(':') ? `[${host}]` : host}:${Port}` : host;
}

export function nodeLink(name: string): VNode {
  return (
    <Link page="nodes" fields={{ name }}>
      {name}
    </Link>
  );
}

export function serviceLink(name: string): VNode {
  return (
    <Link page="services" fields={{ name }}>
      {name}
    </Link>
  );
}

/** The failing ones first. A node's check, which each of its instances lists, shows once. */
export function Checks({ of }: { of: readonly Check[] }): VNode {
  const keyOf = (check: Check): string => JSON.stringify([check.Node, check.CheckID]);
  const rank = (check: Check): number => ['warning', 'passing'].indexOf(check.Status);
  return (
    <>
      <h2>Checks</h2>
      <Table
        label="Checks"
        rows={[...new Map(of.map((check) => [keyOf(check), check])).values()].sort((a, b) => rank(a) - rank(b))}
        keyOf={keyOf}
        columns={{
          Check: (check) => check.Name || check.CheckID,
          Status: (check) => <Status of={check.Status} />,
          Node: (check) => check.Node,
          Instance: (check) => check.ServiceID,
          Output: (check) => <samp>{check.Output}</samp>,
        }}
        empty={<p class="hint">There are no checks.</p>}
      />
    </>
  );
}

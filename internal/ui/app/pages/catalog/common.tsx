// What the pages of services and of nodes share.
import type { VNode } from 'preact';
import { Badge, LongText, STATES, type State } from '../../parts/badges.js';
import { List } from '../../parts/list.js';
import { Link } from '../../parts/page.js';
import type { Column } from '../../parts/table.js';

export interface Node {
  readonly ID: string;
  readonly Node: string;
  readonly Address: string;
  readonly Meta: Record<string, string> | null;
}

export interface Service {
  readonly ID: string;
  readonly Service: string;
  /** Absent for the default one, here and in a check. */
  readonly Namespace?: string;
  readonly Address: string;
  readonly Port: number;
  readonly Tags: string[] | null;
  readonly Meta: Record<string, string> | null;
}

export interface Check {
  readonly Node: string;
  readonly Namespace?: string;
  readonly CheckID: string;
  readonly Name: string;
  readonly Status: State;
  readonly Notes: string;
  readonly Output: string;
  readonly ServiceID: string;
  readonly ServiceName: string;
}

export const isMaintenance = ({ CheckID }: Check): boolean => /^_(node|service)_maintenance/.test(CheckID);
export const keyOfCheck = ({ Namespace, Node, CheckID }: Check): string => JSON.stringify([Namespace, Node, CheckID]);

export function stateOfAll(checks: readonly Check[]): State {
  return STATES.find((state) => checks.some(({ Status }) => Status === state)) ?? 'passing';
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

/** With a namespace, it leads there, and names any but the default one. */
export function serviceLink(name: string, ns?: string): VNode {
  return (
    <Link page="services" fields={{ name, ...(ns && { ns }) }}>
      {ns && ns !== 'default' ? `${ns}/${name}` : name}
    </Link>
  );
}

/** The state of an instance, and the reason if it is not passing. */
export function Verdict({ checks }: { checks: readonly Check[] }): VNode {
  const state = stateOfAll(checks);
  const worst = checks.find(isMaintenance) ?? checks.find(({ Status }) => Status === state && state !== 'passing');
  return (
    <>
      {worst ? (
        stateBadge(worst)
      ) : (
        <Badge tone={checks.length > 0 ? 'passing' : 'plain'}>{checks.length > 0 ? 'passing' : 'no checks'}</Badge>
      )}
      {worst && (
        <LongText
          text={
            isMaintenance(worst) ? worst.Notes : `${worst.Name || worst.CheckID}${worst.Output && ': '}${worst.Output}`
          }
        />
      )}
    </>
  );
}

function stateBadge(check: Check): VNode {
  return <Badge tone={check.Status}>{isMaintenance(check) ? 'maintenance' : check.Status}</Badge>;
}

export const CHECK_COLUMNS: readonly Column<Check>[] = [
  ['State', 2, stateBadge],
  ['Service', 3, (check) => check.ServiceName && serviceLink(check.ServiceName, check.Namespace || 'default')],
  ['Node', 3, (check) => nodeLink(check.Node)],
  [
    'Check',
    3,
    ({ Name, CheckID, ServiceID, ServiceName }) =>
      `${Name || CheckID}${ServiceID === ServiceName ? '' : `, of ${ServiceID}`}`,
  ],
  [
    'Output',
    7,
    (check) =>
      (check.Output || check.Notes) && (
        <LongText text={isMaintenance(check) ? check.Notes : check.Output || check.Notes} />
      ),
  ],
];

export function Checks({ rows, empty }: { rows: readonly Check[] | undefined; empty: string }): VNode {
  return (
    <List
      label="Checks"
      rows={rows}
      keyOf={keyOfCheck}
      stateOf={(check) => check.Status}
      textOf={(check) => [
        check.Name,
        check.CheckID,
        check.Node,
        check.ServiceName,
        check.ServiceID,
        check.Output,
        check.Notes,
      ]}
      columns={CHECK_COLUMNS}
      empty={<p class="hint">{empty}</p>}
    />
  );
}

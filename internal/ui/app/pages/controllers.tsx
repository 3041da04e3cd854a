import type { VNode } from 'preact';
import { type Live, useLive } from '../live.js';
import { Badge, LongText, type State, time } from '../parts/badges.js';
import { List } from '../parts/list.js';
import { Loaded } from '../parts/loaded.js';
import { Link, Page } from '../parts/page.js';
import { OPERATOR_READ } from './cluster.js';

export interface Report {
  readonly Name: string;
  /** Empty for a runnable. */
  readonly Type: string;
  readonly Holder?: string;
  readonly ReportedAt?: string;
  readonly IsAlive?: boolean;
  readonly Waiting: number;
  readonly Failing: number;
  readonly Reconciles: number;
  readonly LastError: { Key: string; Message: string; Time?: string } | null;
}

export const useControllers = (): Live<Report[]> =>
  useLive('/v1/operator/controllers', { ns: undefined }, { polls: true });

export function stateOfController({ IsAlive, Failing }: Report): State {
  return IsAlive === false ? 'critical' : Failing > 0 ? 'warning' : 'passing';
}

export function Controllers(): VNode {
  return (
    <Page title="Controllers">
      <ControllerList />
    </Page>
  );
}

/** Of one type, or of all. */
export function ControllerList({ type }: { type?: string }): VNode {
  return (
    <Loaded live={useControllers()} needs={OPERATOR_READ}>
      {(rows) => (
        <ControllerTable rows={rows?.filter((row) => !type || row.Type.toLowerCase() === type.toLowerCase())} isMain />
      )}
    </Loaded>
  );
}

export function ControllerTable({ rows, isMain }: { rows: readonly Report[] | undefined; isMain?: boolean }): VNode {
  const wordOf = ({ IsAlive, Failing }: Report): string =>
    IsAlive === false ? 'not running' : Failing > 0 ? `${Failing} failing` : 'running';
  return (
    <List
      label="Controllers"
      rows={rows?.toSorted((a, b) => a.Name.localeCompare(b.Name))}
      keyOf={(row) => `${row.Name} ${row.Holder}`}
      stateOf={stateOfController}
      textOf={isMain ? (row) => [row.Name, row.Type, row.Holder, row.LastError?.Message] : undefined}
      columns={[
        [
          'Controller',
          6,
          (row) => (
            <>
              {row.Name}
              <br />
              {row.Type && (
                <Link page="resources" fields={{ type: row.Type }}>
                  {row.Type}
                </Link>
              )}
            </>
          ),
        ],
        ['State', 3, (row) => <Badge tone={stateOfController(row)}>{wordOf(row)}</Badge>],
        [
          'Runs on',
          4,
          (row) =>
            row.Holder ? (
              <>
                {row.Holder}, as of {time(row.ReportedAt)}
              </>
            ) : (
              'the leader'
            ),
        ],
        [
          'Work',
          4,
          (row) => `${row.Reconciles.toLocaleString('en')} done, ${row.Waiting.toLocaleString('en')} waiting`,
        ],
        [
          'Last error',
          6,
          ({ LastError: last }) =>
            last && (
              <>
                {time(last.Time)} <LongText text={`${last.Key}: ${last.Message}`} />
              </>
            ),
        ],
      ]}
      empty={<p class="hint">No controller is running for it.</p>}
    />
  );
}

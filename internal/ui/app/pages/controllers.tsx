import type { VNode } from 'preact';
import { useLive } from '../live.js';
import { Badge, time } from '../parts/badges.js';
import { Loaded } from '../parts/loaded.js';
import { Link, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';

interface Report {
  readonly Name: string;
  /** Empty for a runnable. */
  readonly Type: string;
  readonly Holder?: string;
  readonly ReportedAt?: string;
  readonly Waiting: number;
  readonly Failing: number;
  readonly Reconciles: number;
  readonly LastError: { Key: string; Message: string; Time?: string } | null;
}

export function Controllers(): VNode {
  return (
    <Page title="Controllers">
      <ControllerTable />
    </Page>
  );
}

/** Of one type, or of all. */
export function ControllerTable({ type }: { type?: string }): VNode {
  const live = useLive<Report[]>('/v1/operator/controllers', {}, { polls: true });
  return (
    <Loaded live={live}>
      {(rows) => (
        <Table
          label="Controllers"
          rows={rows
            ?.filter((row) => !type || row.Type === type)
            .sort((a, b) => b.Failing - a.Failing || a.Name.localeCompare(b.Name))}
          keyOf={(row) => `${row.Name} ${row.Holder}`}
          columns={{
            Controller: (row) => row.Name,
            For: (row) =>
              row.Type && (
                <Link page="resources" fields={{ type: row.Type }}>
                  {row.Type}
                </Link>
              ),
            'Runs on': (row) => (row.Holder ? [row.Holder, ', as of ', time(row.ReportedAt)] : 'leader'),
            Waiting: (row) => row.Waiting,
            Failing: (row) => (row.Failing > 0 ? <Badge tone="critical">{row.Failing}</Badge> : 0),
            Reconciles: (row) => row.Reconciles,
            'Last error': ({ LastError: last }) =>
              last && (
                <>
                  {time(last.Time)} <br />
                  <samp>{`${last.Key}: ${last.Message}`}</samp>
                </>
              ),
          }}
          empty={<p class="hint">No controller is running for it.</p>}
        />
      )}
    </Loaded>
  );
}

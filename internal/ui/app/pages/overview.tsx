import type { VNode } from 'preact';
import { field } from '../address.js';
import { statusOf } from '../api.js';
import { joined, type Live, useLive } from '../live.js';
import { Badge, type Counts, STATES, type Tone, time, worstOf } from '../parts/badges.js';
import { Chart, rate } from '../parts/chart.js';
import { List } from '../parts/list.js';
import { Loaded } from '../parts/loaded.js';
import { counted, Link, Page } from '../parts/page.js';
import { CHECK_COLUMNS, type Check, Checks, keyOfCheck } from './catalog/common.js';
import { OPERATOR_READ, Servers, useDiagnosis } from './cluster.js';
import { ControllerTable, stateOfController, useControllers } from './controllers.js';

const CHECKS_SHOWN = 6;
const TONES: Readonly<Record<string, Tone>> = { error: 'critical', warning: 'warning' };

type Load = { readonly Requests: number; readonly ProcessorMs: number; readonly Rates?: readonly number[] };
type Top = Load & {
  readonly Seconds: number;
  readonly Sources: readonly (Load & { Address: string; Agent: string })[];
  readonly Tokens: readonly (Load & { AccessorID: string })[];
  readonly Routes: readonly (Load & { Route: string })[];
};

export function Overview(): VNode {
  const failing = joined(
    useLive<Check[]>('/v1/health/state/critical', { ns: '*' }),
    useLive<Check[]>('/v1/health/state/warning', { ns: '*' }),
  );
  if (field('view') !== 'checks') return <Summary failing={failing} />;
  return (
    <Page title="Failing checks" trail={<Link page="overview">Overview</Link>}>
      <Loaded live={failing}>{(rows) => <Checks rows={rows} empty="No check that you may see is failing." />}</Loaded>
    </Page>
  );
}

function Summary({ failing }: { failing: Live<Check[]> }): VNode {
  const controllers = useControllers();
  const troubled = controllers.answer?.value?.filter((report) => stateOfController(report) !== 'passing') ?? [];
  return (
    <Page title="Overview">
      <div class="cards">
        <Tally page="services" title="Services" />
        <Tally page="nodes" title="Nodes" />
      </div>
      <h2>Failing now, in all namespaces</h2>
      <Loaded live={failing}>
        {(rows = []) => (
          <>
            <List
              label="Failing checks"
              rows={varied(rows)}
              keyOf={keyOfCheck}
              columns={CHECK_COLUMNS}
              empty={<p class="hint">No check that you may see is failing.</p>}
            />
            {rows.length > CHECKS_SHOWN && (
              <p>
                <Link page="overview" fields={{ view: 'checks' }}>
                  All {counted(rows.length, 'failing check')}
                </Link>
              </p>
            )}
          </>
        )}
      </Loaded>
      {statusOf(controllers.error) !== 403 && (
        <Loaded live={controllers}>{() => troubled.length > 0 && <ControllerTable rows={troubled} />}</Loaded>
      )}
      <h2>The doctor's findings</h2>
      <Findings />
      <h2>Servers</h2>
      <Servers />
      <h2>Busiest callers, in the last five minutes</h2>
      <Callers />
    </Page>
  );
}

/** One check of each service or node first, so that one large failure does not hide the others. */
function varied(checks: readonly Check[]): Check[] {
  const seen = new Set<string>();
  const isFirst = (check: Check): boolean =>
    seen.size < seen.add(`${check.Namespace} ${check.ServiceName || `/${check.Node}`}`).size;
  const chosen = new Set([...new Set([...checks.filter(isFirst), ...checks])].slice(0, CHECKS_SHOWN));
  return checks.filter((check) => chosen.has(check));
}

function Tally({ page, title }: { page: string; title: string }): VNode {
  return (
    <section class="card" aria-label={title}>
      <strong>{title}</strong>
      <Loaded live={useLive<Counts[]>(`/v1/health/${page}`)}>
        {(rows = []) =>
          STATES.map((health) => {
            const count = rows.filter((row) => worstOf(row) === health).length;
            return (
              <Link key={health} page={page} fields={{ health }}>
                <Badge tone={count > 0 ? health : 'plain'}>{`${count.toLocaleString('en')} ${health}`}</Badge>
              </Link>
            );
          })
        }
      </Loaded>
    </section>
  );
}

function Findings(): VNode {
  return (
    <Loaded live={useDiagnosis()} needs={OPERATOR_READ}>
      {(found) => (
        <List
          label="Findings"
          rows={found?.Problems}
          keyOf={(row) => JSON.stringify([row.Check, row.Subject, row.Node])}
          columns={[
            ['Severity', 2, (row) => <Badge tone={TONES[row.Severity]}>{row.Severity}</Badge>],
            [
              'Finding',
              7,
              (row) => (
                <>
                  {row.Summary}{' '}
                  <span class="hint">
                    {row.Node && `Seen by ${row.Node}`} {row.Since && <>since {time(row.Since)}</>}
                  </span>
                </>
              ),
            ],
            ['What to do', 7, (row) => row.Advice],
          ]}
          empty={<p class="hint">It finds no trouble.</p>}
        />
      )}
    </Loaded>
  );
}

function Callers(): VNode {
  const live = useLive<Top>(
    '/v1/operator/top',
    { ns: undefined, window: '5m', limit: 3, sort: 'requests' },
    { polls: true },
  );
  const rowsOf = (top: Top): (Load & { kind: string; name: string; link?: VNode })[] => [
    { ...top, kind: 'All', name: 'Every request' },
    ...top.Sources.map((row) => ({
      ...row,
      kind: 'Address',
      name: `${row.Address || 'The agent itself'}${row.Agent && `, through ${row.Agent}`}`,
    })),
    ...top.Tokens.filter(({ AccessorID }) => /^[\da-f-]{36}$/.test(AccessorID)).map(({ AccessorID: id, ...row }) => ({
      ...row,
      kind: 'Token',
      name: id,
      link: (
        <Link page="tokens" fields={{ id }}>
          {id}
        </Link>
      ),
    })),
    ...top.Routes.map((row) => ({ ...row, kind: 'Route', name: row.Route })),
  ];
  return (
    <Loaded live={live} needs={OPERATOR_READ}>
      {(top) =>
        top && (
          <List
            label="Callers"
            rows={rowsOf(top)}
            keyOf={(row) => `${row.kind} ${row.name}`}
            columns={[
              ['By', 2, (row) => row.kind],
              ['Caller', 7, (row) => row.link ?? row.name],
              ['Requests', 2, (row) => rate(row.Requests / (top.Seconds || 1))],
              ['Processor', 2, (row) => `${(row.ProcessorMs / 10 / (top.Seconds || 1)).toFixed(1)}%`],
              ['Requests over time', 4, (row) => <Chart label={row.name} values={row.Rates ?? []} />],
            ]}
            empty={undefined}
          />
        )
      }
    </Loaded>
  );
}

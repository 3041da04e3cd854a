import type { VNode } from 'preact';
import { type Live, useLive } from '../live.js';
import { Badge, type State } from '../parts/badges.js';
import { List } from '../parts/list.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Page } from '../parts/page.js';
import { nodeLink } from './catalog/common.js';

export const OPERATOR_READ = 'operator = "read"';
const POLLED = { polls: true };

export interface Diagnosis {
  readonly Servers: readonly { Name: string; Examined: boolean; Leader: boolean }[];
  readonly Problems: readonly {
    Check: string;
    Subject: string;
    Severity: string;
    Node: string;
    Summary: string;
    Advice: string;
    Since: string | null;
  }[];
}

interface RaftServer {
  readonly ID: string;
  readonly Node: string;
  readonly Address: string;
  readonly Voter: boolean;
}

interface Member {
  readonly Name: string;
  readonly Addr: string;
  readonly Port: number;
  readonly Status: number;
  readonly Tags: { readonly role?: string; readonly dc?: string; readonly build?: string };
}

const MEMBER_STATES: readonly (readonly [string, State?])[] = [
  ['none'],
  ['alive', 'passing'],
  ['leaving', 'warning'],
  ['left'],
  ['failed', 'critical'],
];

export const useDiagnosis = (): Live<Diagnosis> => useLive('/v1/operator/doctor', { ns: undefined }, POLLED);

export function Cluster(): VNode {
  const members = useLive<Member[]>('/v1/agent/members', { dc: undefined, ns: undefined }, POLLED);
  return (
    <Page title="Cluster">
      <h2>Servers</h2>
      <Servers />
      <h2>Members, as this agent sees them</h2>
      <Loaded live={members}>
        {(rows) => (
          <List
            label="Members"
            rows={rows}
            keyOf={(row) => row.Name}
            stateOf={(row) => MEMBER_STATES[row.Status]?.[1]}
            textOf={(row) => [row.Name, row.Addr, ...Object.values(row.Tags)]}
            columns={[
              ['Node', 3, (row) => row.Name],
              [
                'State',
                2,
                ({ Status }) => <Badge tone={MEMBER_STATES[Status]?.[1]}>{MEMBER_STATES[Status]?.[0]}</Badge>,
              ],
              ['Kind', 2, (row) => (row.Tags.role === 'consul' ? 'server' : 'client')],
              ['Datacenter', 2, (row) => row.Tags.dc],
              ['Address', 3, (row) => `${row.Addr}:${row.Port}`],
            ]}
            empty={
              <Empty command='node_prefix "" { policy = "read" }'>
                There are no members that you may see. A token needs this rule for them:
              </Empty>
            }
          />
        )}
      </Loaded>
    </Page>
  );
}

/** A dead server stays in the Raft group, and without a leader it stays healthy in the catalog. So the doctor is asked who answers. */
export function Servers(): VNode {
  const raft = useLive<{ Servers: RaftServer[] }>(
    '/v1/operator/raft/configuration',
    { ns: undefined, stale: '' },
    POLLED,
  );
  return (
    <Loaded live={useDiagnosis()} needs={OPERATOR_READ}>
      {(found) => {
        const [asked, peers] = [found?.Servers ?? [], raft.answer?.value?.Servers ?? []];
        const rows = [...new Set([...asked.map(({ Name }) => Name), ...peers.map(({ Node }) => Node)])]
          .sort()
          .map((name) => ({
            name,
            peer: peers.find(({ Node }) => Node === name),
            ...asked.find(({ Name }) => Name === name),
          }));
        return (
          <List
            label="Servers"
            rows={rows}
            keyOf={(row) => row.name}
            stateOf={(row) => (row.Examined ? 'passing' : 'critical')}
            columns={[
              ['Node', 3, (row) => nodeLink(row.name)],
              [
                'State',
                3,
                (row) => (
                  <Badge tone={row.Examined ? 'passing' : 'critical'}>
                    {row.Examined ? 'answers' : 'does not answer'}
                  </Badge>
                ),
              ],
              ['Role', 2, (row) => (row.Leader ? 'leader' : row.peer && (row.peer.Voter ? 'voter' : 'non-voter'))],
              ['Address', 3, (row) => row.peer?.Address],
            ]}
            empty={<Empty>No server has joined yet.</Empty>}
          />
        );
      }}
    </Loaded>
  );
}

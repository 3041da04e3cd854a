import type { VNode } from 'preact';
import { useLive } from '../live.js';
import { Badge, type Tone } from '../parts/badges.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Facts, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';
import { nodeLink } from './catalog.js';

interface RaftServer {
  readonly ID: string;
  readonly Node: string;
  readonly Address: string;
  readonly Leader: boolean;
  readonly Voter: boolean;
}

interface Member {
  readonly Name: string;
  readonly Addr: string;
  readonly Port: number;
  readonly Status: number;
  readonly Tags: { readonly role?: string; readonly dc?: string; readonly build?: string };
}

const STATES: readonly (readonly [string, Tone])[] = [
  ['none', 'plain'],
  ['alive', 'passing'],
  ['leaving', 'warning'],
  ['left', 'plain'],
  ['failed', 'critical'],
];

export function Cluster(): VNode {
  const leader = useLive<string>('/v1/status/leader', {}, { polls: true });
  const raft = useLive<{ Servers: RaftServer[] }>('/v1/operator/raft/configuration', { stale: '' }, { polls: true });
  const members = useLive<Member[]>('/v1/agent/members', {}, { polls: true });
  return (
    <Page title="Cluster">
      <Loaded live={leader}>
        {(address) => <Facts of={[['Leader', address || <Badge tone="critical">none</Badge>]]} />}
      </Loaded>
      <h2>Servers</h2>
      <Loaded live={raft}>
        {(found) => (
          <Table
            label="Servers"
            rows={found?.Servers}
            keyOf={(row) => row.ID}
            columns={{
              Node: (row) => nodeLink(row.Node),
              Role: (row) => (row.Leader ? <Badge tone="passing">leader</Badge> : row.Voter ? 'follower' : 'non-voter'),
              Address: (row) => row.Address,
            }}
            empty={<Empty>No server has joined yet.</Empty>}
          />
        )}
      </Loaded>
      <h2>Members, as this agent sees them</h2>
      <Loaded live={members}>
        {(rows) => (
          <Table
            label="Members"
            rows={rows}
            keyOf={(row) => row.Name}
            textOf={(row) => `${row.Name}\n${row.Addr}`}
            columns={{
              Node: (row) => row.Name,
              State: ({ Status }) => <Badge tone={STATES[Status]?.[1]}>{STATES[Status]?.[0]}</Badge>,
              Kind: (row) => (row.Tags.role === 'consul' ? 'server' : 'client'),
              Datacenter: (row) => row.Tags.dc,
              Address: (row) => `${row.Addr}:${row.Port}`,
            }}
            empty={<Empty>There are no members that you may see. Log in with a token that can read nodes.</Empty>}
          />
        )}
      </Loaded>
    </Page>
  );
}

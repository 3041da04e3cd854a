// The servers' health, as autopilot sees it.

import type { PeerHealth } from '../../../gen/praetor/operator/v1/operator_pb.js';
import { defineRoute, type Route } from '../../../sdk/authoring.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { formatDuration } from '../../lib/time/duration.js';
import { Node, nodeKey } from '../catalog/index.js';
import type { Consensus } from './consensus.js';
import { OPERATOR_READ } from './raft-routes.js';

export function healthRoutes(consensus: Consensus): Route[] {
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/operator/autopilot/health',
      summary: "Each server's health. 429 unless all are healthy",
      requires: OPERATOR_READ,
      async handle() {
        const servers = await consensus.health();
        const summary = healthSummary(servers, consensus);
        return { status: summary.Healthy ? 200 : 429, json: { ...summary, Servers: servers.map(healthJson) } };
      },
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/operator/autopilot/state',
      summary: "The same by ID, with the leader, the voters and the servers' metadata",
      requires: OPERATOR_READ,
      async handle(request) {
        const servers = await consensus.health();
        const states = await request.read((view) =>
          servers.map((each) => stateJson(each, view.system.get(Node, nodeKey(each.peer?.name ?? ''))?.data.meta)),
        );
        const json = {
          ...healthSummary(servers, consensus),
          Leader: servers.find(({ peer }) => peer?.leader)?.peer?.id ?? '',
          Voters: servers.flatMap(({ peer }) => (peer?.voter ? peer.id : [])),
          Servers: Object.fromEntries(states.map((state) => [state.ID, state])),
        };
        return { json };
      },
    }),
  ];
}

export function healthSummary(
  servers: readonly PeerHealth[],
  consensus: Consensus,
): { Healthy: boolean; FailureTolerance: number } {
  const voters = servers.filter(({ peer }) => peer?.voter);
  const spare =
    voters.filter(({ healthy }) => healthy).length - (consensus.needsQuorum() ? Math.floor(voters.length / 2) : 0) - 1;
  return { Healthy: servers.every(({ healthy }) => healthy), FailureTolerance: Math.max(0, spare) };
}

function stateJson(server: PeerHealth, meta: Record<string, string> = {}): JsonObject {
  const { SerfStatus, Leader, Voter, ...shared } = healthJson(server);
  const Status = Leader ? 'leader' : Voter ? 'voter' : 'non-voter';
  return { ...shared, NodeStatus: SerfStatus, ReadReplica: false, Status, Meta: meta, NodeType: 'voter' };
}

function healthJson({
  peer,
  gossip,
  version,
  lastContactMs,
  lastTerm,
  lastIndex,
  healthy,
  stableSince,
}: PeerHealth): JsonObject {
  return {
    ID: peer?.id,
    Name: peer?.name,
    Address: peer?.address,
    SerfStatus: gossip,
    Version: version,
    Leader: peer?.leader,
    // As in Consul, a negative time means never.
    LastContact: lastContactMs === undefined ? '-1ns' : formatDuration(lastContactMs),
    LastTerm: lastTerm,
    LastIndex: lastIndex,
    Healthy: healthy,
    Voter: peer?.voter,
    StableSince: new Date(stableSince).toISOString().replace(/\.\d+/, ''),
  };
}

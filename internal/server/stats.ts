import type { Stats } from '../agent/role.js';
import type { Consensus } from '../modules/operator/index.js';
import type { Platform } from '../resource/platform.js';

export function addStateGauges({ metrics, storage }: Platform): void {
  const { store } = storage;
  metrics.gauge({
    name: 'server.isLeader',
    help: '1 on the leader',
    read: () => Number(storage.leaderStatus().leading),
  });
  metrics.gauge({
    name: 'raft.applied_index',
    help: 'The index of the state on this server',
    read: () => store.state.index,
  });
  metrics.gauge({ name: 'state.resources', help: 'Stored resources of all types', read: () => store.state.resources });
}

export async function serverStats(
  { storage }: Platform,
  consensus: Consensus,
  isSingleServer: boolean,
  datacenters: number,
): Promise<Stats> {
  const { store } = storage;
  const { leading, leaderKnown, lastContactMs } = storage.leaderStatus();
  const voters = (await consensus.peers(true).catch(() => [])).filter(({ voter }) => voter);
  const otherwise = leaderKnown ? 'Follower' : 'Candidate';
  return {
    consul: {
      server: true,
      bootstrap: isSingleServer,
      leader: leading,
      leader_addr: consensus.leaderAddress() ?? '',
      known_datacenters: datacenters,
    },
    raft: {
      state: leading ? 'Leader' : otherwise,
      applied_index: store.state.index,
      commit_index: store.state.index,
      last_contact: leading ? '0' : `${Math.round(lastContactMs)}ms`,
      num_peers: Math.max(0, voters.length - 1),
    },
  };
}

import type { Stats } from '../agent/role.js';
import type { Consensus } from '../modules/operator/index.js';
import type { Platform } from '../resource/platform.js';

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

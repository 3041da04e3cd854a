import { create } from '@bufbuild/protobuf';
import { type Peer, PeerHealthSchema, PeerSchema } from '../../gen/praetor/operator/v1/operator_pb.js';
import type { Pool } from '../gossip/pool.js';
import { invalid } from '../lib/errors.js';
import { joinHostPort } from '../lib/net/address.js';
import { API_VERSION } from '../lib/process/package.js';
import type { Consensus } from '../modules/operator/index.js';
import type { Storage } from '../storage/storage.js';

/**
 * For a server with no Raft group. A built-in backend then makes it the leader for good. A program's own backend may
 * span several servers, and this one knows of those only what the backend says: whether it leads, and perhaps who does.
 */
export function singleServerConsensus(
  self: Pick<Peer, 'id' | 'name' | 'address'>,
  storage: Storage,
  pool: Pool,
): Consensus {
  const stableSince = Date.now();
  const otherLeader = (): Peer | undefined => {
    const id = storage.backend.leaderId?.();
    const member = id && id !== self.id && pool.claims().find(({ tags }) => tags.id === id && tags.port);
    if (!member) return undefined;
    const address = joinHostPort(member.tags.server_host ?? member.host, Number(member.tags.port));
    return create(PeerSchema, { id, name: member.name, address, leader: true, voter: true });
  };
  const own = (): Peer => create(PeerSchema, { ...self, leader: storage.leaderStatus().leading, voter: true });
  const peers = (): Peer[] => [own(), ...(storage.leaderStatus().leading ? [] : [otherLeader() ?? []].flat())];
  return {
    needsQuorum: () => false,
    leaderAddress: () => peers().find(({ leader }) => leader)?.address,
    peers: async () => peers(),
    async health() {
      const { leaderKnown: healthy, lastContactMs } = storage.leaderStatus();
      const health = { gossip: 'alive', version: API_VERSION, lastContactMs, lastTerm: 1, healthy, stableSince };
      return [create(PeerHealthSchema, { ...health, peer: own(), lastIndex: storage.store.state.index })];
    },
    remove: () => Promise.reject(invalid('the only server cannot be removed')),
    transferLeadership: (id) =>
      id === self.id && storage.leaderStatus().leading
        ? Promise.resolve()
        : Promise.reject(invalid('there is no other server to take the lead')),
    runAutopilot: async () => {},
  };
}

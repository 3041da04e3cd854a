import { create } from '@bufbuild/protobuf';
import { type Peer, PeerHealthSchema, PeerSchema } from '../../gen/praetor/operator/v1/operator_pb.js';
import { invalid } from '../lib/errors.js';
import { VERSION } from '../lib/process/package.js';
import type { Consensus } from '../modules/operator/index.js';

/** A server that is the whole of its datacenter's Raft group. */
export function singleServerConsensus(self: Pick<Peer, 'id' | 'name' | 'address'>, lastIndex: () => number): Consensus {
  const peer = create(PeerSchema, { ...self, leader: true, voter: true });
  const stableSince = Date.now();
  const health = { peer, gossip: 'alive', version: VERSION, lastContactMs: 0, lastTerm: 1, healthy: true, stableSince };
  return {
    leaderAddress: () => peer.address,
    peers: async () => [peer],
    health: async () => [create(PeerHealthSchema, { ...health, lastIndex: lastIndex() })],
    remove: () => Promise.reject(invalid('the only server cannot be removed')),
    transferLeadership: (id) =>
      id === peer.id ? Promise.resolve() : Promise.reject(invalid('there is no other server to take the lead')),
    tend: async () => {},
  };
}

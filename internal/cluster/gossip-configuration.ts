import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PraetorError } from '../lib/errors.js';
import type { ClusterDependencies } from './dependencies.js';
import type { RaftConfiguration, RaftPeer } from './raft-configuration.js';

/** For servers whose log is in a store outside them. None has a vote, so the peers are the servers that gossip finds alive. */
export class GossipConfiguration implements RaftConfiguration {
  constructor(
    private readonly deps: ClusterDependencies,
    /** Such as "an external etcd cluster". */
    private readonly store: string,
  ) {}

  async raftPeers(): Promise<RaftPeer[]> {
    return this.deps.book.alive().map(({ id }) => ({ id, voter: true }));
  }

  admit = (): Promise<never> => this.#refuse();
  promote = this.admit;
  remove = this.admit;

  async handOver(id: string): Promise<void> {
    await this.deps.rpc.call(id, ServerService.method.lead, {});
  }

  async #refuse(): Promise<never> {
    throw new PraetorError('failed_precondition', `these servers use ${this.store}, and have no Raft group to change`);
  }
}

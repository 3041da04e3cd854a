import { Cluster, Maintenance, type Member } from '../../gen/etcdserverpb/etcd_pb.js';
import {
  type AdministerRequest_Admit,
  type Plan,
  Plan_Step,
  ServerService,
} from '../../gen/praetor/cluster/v1/server_pb.js';
import { invalid, PraetorError } from '../lib/errors.js';
import type { EtcdDependencies } from './dependencies.js';
import { idInPeerUrl, peerUrlOf } from './etcd-arguments.js';
import type { ManagedMember } from './managed-member.js';
import { askStatuses, quorumOf, type RaftConfiguration, type RaftPeer } from './raft-configuration.js';

interface EtcdPeer extends RaftPeer {
  readonly member: Member;
}

/** The Raft configuration of a cluster with managed etcd, which is etcd's own member list. */
export class ManagedConfiguration implements RaftConfiguration {
  constructor(
    private readonly deps: EtcdDependencies,
    private readonly own: ManagedMember,
  ) {}

  async raftPeers(): Promise<EtcdPeer[]> {
    const { members } = await this.deps.etcd.call(
      Cluster.method.memberList,
      {},
      { leaderless: true, timeoutMs: this.deps.electionMs },
    );
    return members.map(raftPeerOf);
  }

  async admit({ peer, plan: theirs }: AdministerRequest_Admit): Promise<Plan | undefined> {
    const { etcd, book, rpc, log } = this.deps;
    const ours = this.own.plan;
    if (!peer || !ours || !book.get(peer.id) || peer.id === this.deps.id)
      throw invalid('the leader has yet to hear of this server');
    const isRival = theirs?.generation === ours.generation && theirs.recovery !== ours.recovery;
    if (theirs && (theirs.cluster !== ours.cluster || isRival))
      throw new PraetorError('failed_precondition', "this server's data belongs to another cluster");
    if (theirs && theirs.generation > ours.generation)
      throw new PraetorError('failed_precondition', 'this cluster has been superseded by a recovery');
    const raftPeers = await this.raftPeers();
    // A member has a name once it has started.
    if (
      theirs?.generation === ours.generation &&
      raftPeers.some(({ id, member }) => id === peer.id && member.name !== '')
    )
      return undefined;

    // A server asks only while its member is stopped. A copy of that request which arrives after a later one has
    // succeeded must not remove the member that has since been started.
    const { running } = await rpc.call(peer.id, ServerService.method.status, {});
    if (running) throw new PraetorError('unavailable', "this server's etcd member is running: the request is outdated");

    // Matches the member that this server was before it lost its disk: one with the same ID, name or address.
    const isFormerSelf = ({ id }: RaftPeer): boolean =>
      id === peer.id ||
      (book.get(id)?.status !== 'alive' &&
        (book.get(id)?.name === peer.name || book.get(id)?.address === peer.address));
    for (const { id } of raftPeers.filter(isFormerSelf)) await this.remove(id);
    if (raftPeers.some((raftPeer) => !raftPeer.voter && !isFormerSelf(raftPeer)))
      throw new PraetorError('unavailable', 'another server is still catching up, and they join one at a time');
    const { members } = await etcd.call(Cluster.method.memberAdd, { peerUrls: [peerUrlOf(peer.id)], learner: true });
    log.info({ server: peer.name }, 'added a server as a learner');
    return { ...ours, step: Plan_Step.JOIN, learner: true, servers: members.map((member) => raftPeerOf(member).id) };
  }

  async promote(id: string): Promise<void> {
    await this.deps.etcd.call(Cluster.method.memberPromote, { id: (await this.#raftPeer(id)).member.id });
  }

  async remove(id: string): Promise<void> {
    const { etcd, book, log } = this.deps;
    const { member, voter } = await this.#raftPeer(id);
    const remaining = (await this.raftPeers()).filter((raftPeer) => raftPeer.voter && raftPeer.id !== id);
    if (voter) {
      const statuses = await askStatuses(this.deps, remaining);
      const running = [...statuses.values()].filter((status) => status.running).length;
      if (running < quorumOf(remaining.length)) {
        throw new PraetorError(
          'failed_precondition',
          `removing it would leave no quorum: ${running} of the other ${remaining.length} voters are running`,
        );
      }
    }
    await etcd.call(Cluster.method.memberRemove, { id: member.id });
    log.warn({ server: book.get(id)?.name ?? id }, 'removed a server from the Raft group');
  }

  // This transfers etcd's leadership. The server whose member then leads etcd becomes the leader by itself.
  async handOver(id: string): Promise<void> {
    await this.deps.etcd.call(Maintenance.method.moveLeader, { id: (await this.#raftPeer(id)).member.id });
  }

  async #raftPeer(id: string): Promise<EtcdPeer> {
    const raftPeer = (await this.raftPeers()).find((each) => each.id === id);
    if (!raftPeer) throw new PraetorError('not_found', `the server ${id} is not in the Raft configuration`);
    return raftPeer;
  }
}

function raftPeerOf(member: Member): EtcdPeer {
  return { id: idInPeerUrl(member.peerUrls[0] ?? ''), voter: !member.learner, member };
}

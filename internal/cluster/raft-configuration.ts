import { create } from '@bufbuild/protobuf';
import {
  type AdministerRequest_Admit,
  type Plan,
  ServerService,
  type StatusResponse,
} from '../../gen/praetor/cluster/v1/server_pb.js';
import { type Peer, PeerSchema } from '../../gen/praetor/operator/v1/operator_pb.js';
import type { ClusterDependencies } from './dependencies.js';

export type RaftPeer = Pick<Peer, 'id' | 'voter'>;

/**
 * Which servers make up the cluster. Any server may list them. Only the leader calls the other methods, one at a time.
 */
export interface RaftConfiguration {
  raftPeers(): Promise<RaftPeer[]>;
  /** Resolves to the plan by which the server joins, or to nothing if it is a member already. */
  admit(request: AdministerRequest_Admit): Promise<Plan | undefined>;
  promote(id: string): Promise<void>;
  remove(id: string): Promise<void>;
  /** Starts a transfer of leadership to another server. */
  handOver(id: string): Promise<void>;
}

export function peerOf({ book }: ClusterDependencies, raftPeer: RaftPeer, leader: string | undefined): Peer {
  const { name = '(unknown)', address = '' } = book.get(raftPeer.id) ?? {};
  return create(PeerSchema, { id: raftPeer.id, voter: raftPeer.voter, name, address, leader: raftPeer.id === leader });
}

/** Asks each server for its status. Servers that do not answer are left out. */
export async function askStatuses(
  { rpc, electionMs }: Pick<ClusterDependencies, 'rpc' | 'electionMs'>,
  raftPeers: readonly Pick<RaftPeer, 'id'>[],
): Promise<Map<string, StatusResponse>> {
  const statuses = new Map<string, StatusResponse>();
  const ask = async ({ id }: Pick<RaftPeer, 'id'>): Promise<unknown> =>
    statuses.set(id, await rpc.call(id, ServerService.method.status, {}, electionMs));
  await Promise.allSettled(raftPeers.map(ask));
  return statuses;
}

export function quorumOf(voters: number): number {
  return Math.floor(voters / 2) + 1;
}

import type { Autopilot, Peer, PeerHealth } from '../../../gen/praetor/operator/v1/operator_pb.js';

/** The servers of this datacenter. A single server and a cluster each provide one. */
export interface Consensus {
  /** False if the state is in a store outside the servers, so that any one of them is enough. */
  needsQuorum(): boolean;
  leaderAddress(): string | undefined;
  /** As the leader has them or, if `stale`, as this server last knew them. */
  peers(stale: boolean): Promise<Peer[]>;
  health(): Promise<PeerHealth[]>;
  remove(id: string): Promise<void>;
  /** To the server with this node ID or, given none, to any other. */
  transferLeadership(id: string): Promise<void>;
  /**
   * One round of autopilot on the leader: it records each server's health, and promotes or removes one if that is due.
   */
  runAutopilot(settings: Autopilot, isNewTerm: boolean): Promise<void>;
}

import type { ForwardRequest, ForwardResponse } from '../../../gen/praetor/raft/v1/forward_pb.js';

/** The leader's term and the number of its last entry. The term is empty unless it holds its lease. */
export interface ReadIndex {
  readonly term: string;
  readonly number: number;
}

/** How the backend calls the backends of other servers, by their node IDs. */
export interface Peers {
  /** The other server must ignore a request that reaches it after `expiresAt`, on this server's monotonic clock. */
  forward(id: string, request: ForwardRequest, expiresAt: number): Promise<ForwardResponse>;
  /** It must end within a fraction of the election timeout. */
  readIndex(id: string): Promise<ReadIndex>;
}

import type { Gossip } from '../gossip/gossip.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { AddressBook } from '../rpc/address-book.js';
import type { ConnectionMultiplexer } from '../rpc/port/multiplexer.js';
import type { RunDirectory } from '../rpc/run-directory.js';
import type { ServerRpc } from '../rpc/server-rpc.js';
import type { Etcd } from '../storage/etcd/client.js';

/** The dependencies that all parts of a clustered server share. */
export interface ClusterDependencies {
  readonly id: string;
  readonly lan: Gossip;
  readonly book: AddressBook;
  readonly multiplexer: ConnectionMultiplexer;
  readonly rpc: ServerRpc;
  readonly run: RunDirectory;
  readonly electionMs: number;
  readonly log: Logger;
}

/** The dependencies of the parts that exist only if the log is in etcd. */
export interface EtcdDependencies extends ClusterDependencies {
  readonly etcd: Etcd;
}

import type { Gossip } from '../gossip/gossip.js';
import type { Logger } from '../lib/logger.js';
import type { Etcd } from '../storage/raft/etcd.js';
import type { AddressBook } from './address-book.js';
import type { RunDirectory } from './run-directory.js';
import type { ServerRpc } from './server-rpc.js';
import type { Switchboard } from './switchboard/switchboard.js';

/** What the parts of a clustered server share. */
export interface Wiring {
  readonly id: string;
  readonly lan: Gossip;
  readonly book: AddressBook;
  readonly switchboard: Switchboard;
  readonly rpc: ServerRpc;
  readonly run: RunDirectory;
  readonly etcd: Etcd;
  readonly electionMs: number;
  readonly log: Logger;
}

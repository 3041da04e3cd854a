import { joinHostPort } from '../lib/address.js';
import { catalogModule } from '../modules/catalog/index.js';
import { kvModule } from '../modules/kv/index.js';
import { ownershipModule } from '../modules/ownership/index.js';
import { statusModule } from '../modules/status/index.js';
import { txnModule } from '../modules/txn/index.js';
import type { Config } from './config/config.js';
import type { Module } from './module.js';

/** The modules that every server runs. */
export function builtInModules(config: Config, nodeId: string): Module[] {
  const self = joinHostPort(config.node.address, config.ports.server);
  return [
    ownershipModule,
    txnModule(config.txn),
    kvModule(config.kv),
    catalogModule(config.datacenter, { ...config.node, id: nodeId }),
    statusModule({ leader: () => self, voters: () => [self] }),
  ];
}

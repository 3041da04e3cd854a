import { catalogModule } from '../modules/catalog/index.js';
import { kvModule } from '../modules/kv/index.js';
import { type Consensus, operatorModule } from '../modules/operator/index.js';
import { ownershipModule } from '../modules/ownership/index.js';
import { txnModule } from '../modules/txn/index.js';
import type { Module } from './module.js';
import { keyringRoutes } from './routes/keyring.js';
import { type Host, memberRoutes } from './routes/members.js';

/** The modules that every server runs. */
export function builtInModules(host: Host, consensus: Consensus): Module[] {
  const { config } = host;
  return [
    ownershipModule,
    txnModule(config.txn),
    kvModule(config.kv),
    catalogModule(config.datacenter, { ...config.node, id: host.nodeId }),
    operatorModule(consensus, config.autopilot),
    { routes: [...memberRoutes(host), ...keyringRoutes(host.pools, config.datacenter)] },
  ];
}

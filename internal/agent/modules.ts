import { catalogModule, type Membership } from '../modules/catalog/index.js';
import { eventModule } from '../modules/event/index.js';
import { kvModule } from '../modules/kv/index.js';
import { type Consensus, operatorModule } from '../modules/operator/index.js';
import { ownershipModule } from '../modules/ownership/index.js';
import { queryModule } from '../modules/query/index.js';
import { sessionModule } from '../modules/session/index.js';
import { txnModule } from '../modules/txn/index.js';
import type { Config } from './config/config.js';
import type { Module } from './module.js';
import type { Pools } from './pools.js';
import { keyringRoutes } from './routes/keyring.js';
import { wanRoutes } from './routes/members.js';

/** The modules that every server runs. */
export function builtInModules(config: Config, pools: Pools, membership: Membership, consensus: Consensus): Module[] {
  return [
    ownershipModule,
    txnModule(config.txn),
    kvModule(config.kv),
    catalogModule(config.datacenter, membership),
    sessionModule(config.session),
    queryModule(config.datacenter),
    eventModule,
    operatorModule(consensus, config.autopilot),
    { routes: [...wanRoutes(pools), ...keyringRoutes(pools, config.datacenter)] },
  ];
}

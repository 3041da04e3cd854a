import { aclModule } from '../modules/acl/index.js';
import { catalogModule, type Membership } from '../modules/catalog/index.js';
import { eventModule } from '../modules/event/index.js';
import { kvModule } from '../modules/kv/index.js';
import { loginModule } from '../modules/login/index.js';
import { namespaceModule } from '../modules/namespace/index.js';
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
  const acl = { ...config.acl, datacenter: config.datacenter, dataDir: config.dataDir };
  return [
    ownershipModule,
    txnModule(config.txn),
    kvModule(config.kv, acl.guardsLists),
    catalogModule(config.datacenter, membership),
    sessionModule(config.session),
    queryModule(config.datacenter),
    eventModule,
    aclModule(acl),
    loginModule(acl),
    namespaceModule(acl.isEnabled),
    operatorModule(consensus, config.autopilot),
    { routes: [...wanRoutes(pools), ...keyringRoutes(pools, config.datacenter)] },
  ];
}

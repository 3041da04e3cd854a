import type { ControllerReport } from '../../gen/praetor/core/v1/controllers_pb.js';
import type { Module } from '../../sdk/module.js';
import type { Pools } from '../agent/pools.js';
import { datacenterRoutes } from '../agent/routes/datacenters.js';
import { keyringRoutes } from '../agent/routes/keyring.js';
import type { Config } from '../config/config.js';
import { entryKinds } from '../config/entry-kinds.js';
import type { Live } from '../lib/async/live.js';
import type { RateLimiter } from '../limits/rate-limiter.js';
import { aclModule, replicatedAcls } from '../modules/acl/index.js';
import { caModule } from '../modules/ca/index.js';
import { catalogModule, type Membership } from '../modules/catalog/index.js';
import { configModule } from '../modules/config/index.js';
import { controllersModule } from '../modules/controllers/index.js';
import { eventModule } from '../modules/event/index.js';
import { kvModule } from '../modules/kv/index.js';
import { loginModule } from '../modules/login/index.js';
import { meshModule } from '../modules/mesh/index.js';
import { namespaceModule, replicatedNamespaces } from '../modules/namespace/index.js';
import { type Consensus, operatorModule } from '../modules/operator/index.js';
import { ownershipModule } from '../modules/ownership/index.js';
import { queryModule } from '../modules/query/index.js';
import { type Primary, withReplication } from '../modules/replication/index.js';
import { requestLimitModule } from '../modules/request-limit/index.js';
import { sessionModule } from '../modules/session/index.js';
import { snapshotScheduleModule } from '../modules/snapshot-schedule/index.js';
import { syncModule } from '../modules/sync/index.js';
import { txnModule } from '../modules/txn/index.js';
import { typesModule } from '../modules/types/index.js';
import type { Platform } from '../resource/platform.js';
import { migrationModule } from './migration/module.js';
import { platformModule } from './platform-module.js';

/** What the modules need of the server that runs them. */
interface ModuleDependencies {
  readonly platform: Platform;
  readonly pools: Pools;
  readonly membership: Membership;
  readonly consensus: Consensus;
  /** Absent in the primary datacenter itself. */
  readonly primary: Primary | undefined;
  readonly rates: RateLimiter;
  readonly bootstrapEntries: Live<readonly string[]>;
  onTypesChanged(): void;
  controllerReports(): ControllerReport[];
  /** Resolves to its index. */
  saveSnapshot(path: string): Promise<number>;
  trustAgentsOf(roots: readonly string[]): void;
}

/** The modules that every server runs. */
export function builtInModules(config: Config, deps: ModuleDependencies): Module[] {
  const { pools, primary, rates } = deps;
  const { datacenter } = config;
  const acl = { ...config.acl, datacenter, primary, dataDir: config.dataDir };
  const ca = {
    datacenter,
    domain: config.dns.domains[0],
    initial: config.mesh.ca,
    primary,
    signsServices: config.mesh.isEnabled,
    signsAgents: config.autoEncrypt.signs,
    onRoots: deps.trustAgentsOf,
  };
  const modules = [
    platformModule(deps.platform),
    migrationModule(deps.platform, datacenter),
    ownershipModule,
    typesModule(deps.onTypesChanged),
    controllersModule(deps.controllerReports),
    snapshotScheduleModule(config.snapshots, config.node.name, deps.saveSnapshot),
    txnModule(config.txn),
    under('kv', kvModule(config.kv, acl.guardsLists)),
    under('catalog', catalogModule(datacenter, deps.membership)),
    sessionModule(config.session, acl.guardsLists),
    queryModule(datacenter, () => pools.datacenters()),
    eventModule,
    syncModule,
    under('acl', aclModule(acl)),
    under('acl', loginModule(acl)),
    namespaceModule(acl.isEnabled, primary === undefined),
    configModule(entryKinds, deps.bootstrapEntries),
    requestLimitModule((name, rules) => rates.setRules(name, rules)),
    caModule(ca),
    meshModule({
      datacenter,
      domains: config.dns.domains,
      isPrimary: primary === undefined,
      allowsByDefault: config.mesh.allowsByDefault,
    }),
    under(
      false,
      operatorModule(deps.consensus, config.autopilot, () => pools.datacenters()),
    ),
    under(false, { routes: [...datacenterRoutes(pools), ...keyringRoutes(pools, datacenter)] }),
  ];
  return withReplication(modules, [replicatedNamespaces, ...replicatedAcls(acl), ...entryKinds], primary);
}

/** Puts a module's routes in one rate-limit class. */
function under(rateLimitClass: string | false, module: Module): Module {
  return { ...module, routes: module.routes?.map((route) => ({ rateLimitClass, ...route })) };
}

import type { DescMessage } from '@bufbuild/protobuf';
import type { Module } from '../../sdk/module.js';
import { GRACE_MS } from '../agent/listeners.js';
import { membershipOf } from '../agent/membership.js';
import { portRulesOf } from '../agent/port-rules.js';
import type { AgentDependencies, AgentRole } from '../agent/role.js';
import { checkControllers, startControllers } from '../controller/manager.js';
import type { Reports } from '../controller/runner.js';
import { apiRoutes } from '../gateway/api-routes.js';
import type { Backing } from '../gateway/backing.js';
import { callRoutes, PROCEDURE_PATH } from '../gateway/call-routes.js';
import { Gateway } from '../gateway/gateway.js';
import { openApiRoute } from '../gateway/openapi.js';
import { platformBacking } from '../gateway/platform-backing.js';
import { Policy } from '../gateway/policy.js';
import type { Route } from '../gateway/route.js';
import { snapshotRoutes } from '../gateway/snapshot-routes.js';
import { Live } from '../lib/async/live.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { RateLimiter } from '../limits/rate-limiter.js';
import { signAgent } from '../modules/ca/index.js';
import type { Primary } from '../modules/replication/index.js';
import { SYSTEM_CALL } from '../resource/access.js';
import { clientOver } from '../resource/client.js';
import { Platform } from '../resource/platform.js';
import { Registry } from '../resource/registry.js';
import { createResourceService, type ResourceService, serviceRegistrations } from '../resource/service/service.js';
import { watchResources } from '../resource/service/watch.js';
import { schemaOf } from '../resource/service/wire.js';
import { AgentListener, entranceOfRelayed } from '../rpc/agents/agent-listener.js';
import type { Backend } from '../storage/backend.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import { writeSnapshot } from '../storage/snapshot/file.js';
import { saveSnapshot } from '../storage/snapshot/save.js';
import { Federation } from './federation.js';
import { builtInModules } from './modules.js';
import { openServerPort } from './server-port.js';
import { followQuota, reportQuota } from './state-quota.js';
import { addStateGauges, serverStats } from './stats.js';

/**
 * A server holds the state, runs the modules, and serves client agents. A single server has loaded its state once this
 * resolves.
 */
export async function openServerRole(
  deps: AgentDependencies,
  extra: readonly Module[],
  given: Backend | undefined,
): Promise<AgentRole> {
  const { config, nodeId, directory, pools, log, metrics, limits, backlog, defer } = deps;
  const agentListener = new AgentListener();
  const rules = portRulesOf(deps);
  const { cluster, consensus } = await openServerPort(
    deps,
    rules,
    agentListener.take,
    () => platform.storage.store.state.index,
  );
  const { queryTimes } = config.http;
  const federation = new Federation({
    id: nodeId,
    wan: pools.wan,
    rules,
    holdMs: config.holdMs,
    log,
    queryTimes,
    backlog,
    maxBodyBytes: config.txn.maxRequestBytes,
    authorizerOf: (call) => backing.authorizerOf(call),
  });
  defer(() => federation.close());
  const rates = new RateLimiter({
    metrics,
    log,
    isLeader: () => platform.storage.backend.standing().leading,
    identify: (call) => platform.identify(call),
  });
  limits.follow((each) => rates.configure(each.rates));
  const traffic = { backlog, rates };
  const reports: Reports = new Map();
  const schemas = new Live<readonly DescMessage[]>([]);
  const describeTypes = (): void => schemas.set(registry.types().map(schemaOf));
  const builtIn = builtInModules(config, {
    ...deps,
    membership: membershipOf(pools.lan.pool),
    consensus,
    primary: primaryOf(deps, federation),
    rates,
    stateUsage: () => ({ bytes: platform.storage.store.state.bytes, quotaBytes: platform.storage.quota.bytes }),
    onTypesChanged: describeTypes,
    controllerReports: () => [...reports.values()].map((report) => report()),
    saveSnapshot: (path) =>
      saveSnapshot(writeSnapshot(platform.storage.store.state.clone(), registry.layouts, deps.clock.now()), path),
    trustAgentsOf: (roots) => deps.certificates.setAgentRoots(roots),
  });
  const modules = [...builtIn, ...extra];
  const registry = new Registry([serviceRegistrations, ...modules]);
  checkControllers(
    modules.flatMap((module) => module.controllers ?? []),
    (id) => registry.find(id) !== undefined,
    'which no module lists',
  );
  const backend = given ?? cluster?.backend ?? (directory ? new RocksDbBackend(directory) : new MemoryBackend());
  const platform: Platform = new Platform(registry, backend, deps.clock, metrics);
  followQuota(platform.storage.quota, limits, pools.lan.pool, cluster !== undefined, log);
  const service = createResourceService(platform);
  const backing: Backing = platformBacking({
    platform,
    service,
    queryTimes,
    traffic,
    log,
    remote: (name) => federation.relayTo(name),
  });
  let agentRoutes: readonly Route[] = [];
  const routes: Route[] = [
    ...modules.flatMap((module) => module.routes ?? []),
    ...apiRoutes(registry, service),
    ...snapshotRoutes(platform),
    openApiRoute(
      () => [...routes, ...agentRoutes],
      () => registry.types(),
    ),
  ];
  // Each client agent holds its own callers to its own http_config.
  const policy = new Policy({ responseHeaders: new Map(), blockEndpoints: [], allowWriteFrom: [] });
  const forAgents = {
    ...config.http,
    backing,
    policy,
    log,
    traffic,
    datacenter: config.datacenter,
    primaryDatacenter: config.primaryDatacenter,
    entranceOf: entranceOfRelayed,
    defaultPolicy: config.acl.defaultPolicy,
    authorizerOf: backing.authorizerOf,
    defaultToken: () => '',
  };
  let gateway: Gateway | undefined;
  const drain = (): void => {
    gateway?.drain();
    federation.drain();
    platform.storage.store.endWatches('the server is stopping');
  };

  defer(() => platform.storage.close());
  await platform.open();
  addStateGauges(platform);
  defer(reportQuota(platform.storage.quota, platform.storage.store, metrics, log));
  describeTypes();
  return {
    backing,
    service,
    traffic,
    routes,
    schemas,
    call: () => SYSTEM_CALL,
    async start(audit, own) {
      agentRoutes = own;
      const all = [...routes, ...callRoutes(registry)];
      gateway = new Gateway({ ...forAgents, routes: all, pretty: false, observe: audit?.observeHttp });
      agentListener.open(
        gateway.handle,
        () => platform.storage.backend.standing().leaderKnown,
        PROCEDURE_PATH + signAgent.name,
      );
      await cluster?.start();
      defer(() => {
        drain();
        return agentListener.close(GRACE_MS);
      });
    },
    settle: () => defer(runControllersOnceLoaded(modules, platform, service, log, reports)),
    drain,
    leave: async () => (await cluster?.leave()) ?? true,
    stats: () => serverStats(platform, consensus, cluster === undefined, pools.datacenters().length),
  };
}

function primaryOf({ config, tokens }: AgentDependencies, federation: Federation): Primary | undefined {
  const { datacenter, primaryDatacenter: name } = config;
  if (name === datacenter) return undefined;
  return {
    name,
    isUp: () => federation.isUp(name),
    replicationToken: () => tokens.for('replication'),
    perform: async (procedure, input) =>
      await federation.relayTo(name).perform(procedure, input, {
        ...SYSTEM_CALL,
        caller: { token: tokens.for('replication'), system: false },
        isUpkeep: true,
      }),
    ask: async (query, input, { token, isUpkeep, wait }) =>
      await federation
        .relayTo(name)
        .ask(query, input, { ...SYSTEM_CALL, caller: { token, system: false }, isUpkeep }, wait),
  };
}

/** Returns a function that stops them. */
function runControllersOnceLoaded(
  modules: readonly Module[],
  platform: Platform,
  service: ResourceService,
  log: Logger,
  reports: Reports,
): () => void {
  const { storage, clock, metrics } = platform;
  let stopped = false;
  let stop = (): void => {
    stopped = true;
  };
  void storage.loaded.then(() => {
    if (stopped) return;
    const controllers = modules.flatMap((each) => each.controllers ?? []);
    const jobs = modules.flatMap((each) => each.jobs ?? []);
    stop = startControllers(controllers, jobs, storage, (leaderOnly) => ({
      clientFor: (signal) => clientOver(service, { ...SYSTEM_CALL, leaderOnly }, signal),
      run: (command, input) => platform.run(command, input, { ...SYSTEM_CALL, leaderOnly }),
      watch: (type, options) => watchResources(platform, type, options, SYSTEM_CALL),
      clock,
      log,
      metrics,
      reports,
    }));
  });
  return () => stop();
}

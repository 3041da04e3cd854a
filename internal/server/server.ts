// A server's composition root. Each part is built from the parts above it.
import type { DescMessage } from '@bufbuild/protobuf';
import type { Module } from '../../sdk/module.js';
import { GRACE_MS } from '../agent/listeners.js';
import { membershipOf } from '../agent/membership.js';
import { portRulesOf } from '../agent/port-rules.js';
import type { AgentDependencies, AgentRole, Observers, Serving } from '../agent/role.js';
import { placeInStore } from '../cluster/config.js';
import { checkWorkers, workersOf } from '../controller/manager.js';
import type { Reports } from '../controller/reports.js';
import { buildChain } from '../filters/chain.js';
import { apiRoutes } from '../gateway/api-routes.js';
import { callRoutes, PROCEDURE_PATH, pathsRoute } from '../gateway/call-routes.js';
import { connectEndpoint } from '../gateway/endpoints/connect-endpoint.js';
import { CONNECT_PREFIX } from '../gateway/endpoints/connect-requests.js';
import { Gateway } from '../gateway/gateway.js';
import { openApiRoute } from '../gateway/openapi.js';
import { snapshotRoutes } from '../gateway/snapshot-routes.js';
import { Live } from '../lib/async/live.js';
import { RateLimiter } from '../limits/rate-limiter.js';
import { signAgent } from '../modules/ca/index.js';
import { type Call, SYSTEM_CALL } from '../resource/access.js';
import { Platform } from '../resource/platform.js';
import { Registry } from '../resource/registry.js';
import { createResourceService, serviceRegistrations } from '../resource/service/service.js';
import { schemasOf } from '../resource/service/types.js';
import { AgentListener, originOfRelayed } from '../rpc/agents/agent-listener.js';
import { keepHighestIndex } from '../storage/highest-index.js';
import { writeSnapshot } from '../storage/snapshot/file.js';
import { saveSnapshot } from '../storage/snapshot/save.js';
import { consoleQueryRoutes } from '../ui/query-routes.js';
import { federatedServers } from './federation/federated-servers.js';
import { forwardToDatacenter } from './federation/forward-filter.js';
import { primaryOf } from './federation/primary.js';
import { RemoteDatacenters } from './federation/remote-datacenters.js';
import { Joining } from './joining.js';
import { serversWithLeader, serviceWithLeader } from './leader-relay/calls.js';
import { LeaderLink } from './leader-relay/link.js';
import { leaderFilter } from './leader-relay/routes.js';
import { MigrationGateway } from './migration/gateway.js';
import { builtInModules } from './modules.js';
import { monitorServer } from './monitoring/index.js';
import { followQuota } from './state-quota.js';
import { serverStats } from './stats.js';
import { type CustomStorage, openStorage } from './storage.js';
import { runWorkersOnceLoaded } from './workers.js';

export interface ServerParts extends CustomStorage {
  /** They run beside the built-in ones. */
  readonly modules?: readonly Module[] | undefined;
}

/** A server holds the state, runs the modules, and serves client agents. A single server has loaded its state once this resolves. */
export async function openServerRole(deps: AgentDependencies, parts: ServerParts): Promise<AgentRole> {
  const { config, pools, clock, log, metrics, limits, backlog, defer } = deps;

  // The server port, and the backend, which uses that port to reach the other servers.
  const agents = new AgentListener();
  const rules = portRulesOf(deps);
  const { backend, cluster, consensusOf, start } = await openStorage(deps, parts, rules, agents.take);

  // The platform. It has no types yet.
  const registry = new Registry([serviceRegistrations]);
  const platform = new Platform(registry, backend, clock, metrics);
  const { storage } = platform;
  const consensus = consensusOf(storage);
  followQuota(storage.quota, limits, pools.lan.pool, cluster, log);
  const rates = new RateLimiter({
    metrics,
    log,
    isLeader: () => storage.leaderStatus().leading,
    identify: (call) => platform.identify(call),
  });
  limits.follow((each) => rates.configure(each.rates));

  // Other datacenters, and the leader.
  const relaying = {
    id: deps.nodeId,
    rules,
    log,
    queryTimes: config.http.queryTimes,
    backlog,
    maxBodyBytes: config.txn.maxRequestBytes,
    authorizerOf: (call: Call) => platform.authorizerOf(call),
  };
  const remotes = new RemoteDatacenters({ ...relaying, wan: pools.wan, holdMs: config.holdMs });
  defer(() => remotes.close());
  const leader = new LeaderLink({
    ...relaying,
    gossip: pools.lan,
    datacenter: config.datacenter,
    otherLeader: () => cluster.value?.backend.otherLeader,
    index: () => platform.storage.store.state.index,
    isBehind: () => cluster.value?.backend.isTakingLargeEntry === true,
  });
  defer(() => leader.close());
  const federation = { datacenter: config.datacenter, platform, remotes };
  const servers = serversWithLeader(federatedServers(federation), leader);
  const authorizerOf: AgentRole['authorizerOf'] = (call) => platform.authorizerOf(leader.forPermissions(call));
  const service = serviceWithLeader(createResourceService(platform), leader);

  // The modules.
  const reports: Reports = new Map();
  const schemas = new Live<readonly DescMessage[]>([]);
  const describeTypes = (): void => schemas.set(registry.types().flatMap(schemasOf));
  const builtIn = builtInModules(config, {
    ...deps,
    platform,
    membership: membershipOf(pools.lan.pool),
    consensus,
    primary: primaryOf(deps, remotes),
    rates,
    onTypesChanged: describeTypes,
    controllerReports: () => [...reports.values()].map((report) => report()),
    saveSnapshot: (path) =>
      saveSnapshot(writeSnapshot(storage.store.state.clone(), registry.layouts, clock.now()), path),
    trustAgentsOf: (roots) => deps.certificates.setAgentRoots(roots),
  });
  const modules = [...builtIn, ...(parts.modules ?? [])];
  registry.register(modules);
  const workers = modules.flatMap(workersOf);
  checkWorkers(workers, (id) => registry.isOfModule(id.toLowerCase()), 'which no module lists');

  // The state.
  if (deps.directory && cluster.value && !cluster.value.etcdMember)
    defer(await keepHighestIndex(storage, deps.directory, placeInStore(config.cluster), log));
  defer(() => storage.close());
  await platform.open();
  const monitored = monitorServer({ ...deps, platform, consensus, cluster, reports });
  describeTypes();

  const joining = new Joining(deps, cluster, rules, storage.loaded);
  defer(() => joining.close());
  const migration = new MigrationGateway(deps, platform);

  const draining = new AbortController();
  draining.signal.addEventListener('abort', () => {
    remotes.drain();
    joining.drain();
    storage.store.endWatches('the server is stopping');
  });
  return {
    ...joining.around({ servers, service, authorizerOf }),
    async accessorOf(token) {
      await storage.backend.barrier('stale');
      return platform.view({ caller: { token, system: false }, namespace: '' }).viewer.checker.authorizer?.accessor;
    },
    schemas,
    call: () => SYSTEM_CALL,
    async start(observersOfServerPort, agentRoutes) {
      const routes = [
        ...modules.flatMap((module) => module.routes ?? []),
        ...apiRoutes(registry, service),
        ...consoleQueryRoutes,
        ...snapshotRoutes(platform, monitored.noteSnapshot, async (file) =>
          (await import('./consul-snapshot/convert.js')).convertConsulSnapshot(file, modules, platform, log),
        ),
        ...monitored.routes,
      ];
      const connect = connectEndpoint({ service, registry, backlog, log });
      const toDatacenter = forwardToDatacenter(federation);
      const serving = {
        platform,
        rates,
        forward: (next) => leaderFilter(leader)(toDatacenter(migration.filter(next))),
        routes: [...routes, openApiRoute([...routes, ...agentRoutes], () => registry.types())],
        fallback: ({ path }) => (path.startsWith(CONNECT_PREFIX) ? connect : undefined),
      } satisfies Serving;
      const gateway = gatewayForAgents(deps, serving, { servers, authorizerOf }, observersOfServerPort());
      draining.signal.addEventListener('abort', () => gateway.drain());
      agents.open(gateway.handle, () => storage.leaderStatus().leaderKnown, PROCEDURE_PATH + signAgent.name);
      await start();
      defer(() => {
        draining.abort();
        return agents.close(GRACE_MS);
      });
      return { ...serving, forward: joining.filter(agentRoutes, serving.forward) };
    },
    settle: () => defer(runWorkersOnceLoaded(workers, { platform, service, log, reports })),
    isReady: (isStale) => storage.isLoaded && (isStale || storage.leaderStatus().leaderKnown),
    drain: () => draining.abort(),
    leave: async () => (await cluster.value?.leave()) ?? true,
    stats: () => serverStats(platform, consensus, !cluster.value, pools.datacenters().length),
  };
}

/** The gateway on the server port. It has no default token and no restrictions: each agent applies its own. */
function gatewayForAgents(
  { config, backlog, log }: AgentDependencies,
  serving: Serving & { readonly platform: Platform },
  { servers, authorizerOf }: Pick<AgentRole, 'servers' | 'authorizerOf'>,
  observers: Observers,
): Gateway {
  const { platform } = serving;
  return new Gateway({
    ...serving,
    agentOnlyRoutes: [...callRoutes(platform.registry), pathsRoute(serving.routes)],
    servers,
    chain: buildChain({ ...serving, ...observers, backlog }),
    backlog,
    log,
    queryTimes: config.http.queryTimes,
    responseHeaders: new Map(),
    pretty: false,
    defaultPolicy: config.acl.defaultPolicy,
    authorizerOf,
    isAudited: observers.auditor !== undefined,
    originOf: originOfRelayed,
  });
}

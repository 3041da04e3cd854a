import { AgentDoor, entranceOfRelayed, openLonePort } from '../cluster/clients/agent-door.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Controller } from '../controller/controller.js';
import { checkControllers, startControllers } from '../controller/manager.js';
import { apiRoutes } from '../gateway/api-routes.js';
import { callRoutes } from '../gateway/call-routes.js';
import { Gateway } from '../gateway/gateway.js';
import { platformBacking } from '../gateway/platform-backing.js';
import { Policy } from '../gateway/policy.js';
import { snapshotRoutes } from '../gateway/snapshot-routes.js';
import { joinHostPort } from '../lib/address.js';
import type { Logger } from '../lib/logger.js';
import type { Consensus } from '../modules/operator/index.js';
import { SYSTEM_CALL } from '../resource/access.js';
import { clientOver } from '../resource/client.js';
import { Platform } from '../resource/platform.js';
import { Registry } from '../resource/registry.js';
import { createResourceService, type ResourceService, serviceRegistrations } from '../resource/service/service.js';
import { watchResources } from '../resource/service/watch.js';
import type { Backend } from '../storage/backend.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import type { Core, Groundwork, Stats } from './core.js';
import { GRACE_MS } from './doors.js';
import { loneConsensus } from './lone-consensus.js';
import { membershipOf } from './membership.js';
import type { Module } from './module.js';
import { builtInModules } from './modules.js';

/** A server holds the state, runs the modules, and serves client agents. A lone one has loaded its state once this resolves. */
export async function openServerCore(
  ground: Groundwork,
  extra: readonly Module[],
  given: Backend | undefined,
): Promise<Core> {
  const { config, directory, pools, log, metrics, defer } = ground;
  const door = new AgentDoor();
  const { cluster, consensus } = await openServerPort(ground, door, () => platform.storage.store.state.index);
  const modules = [...builtInModules(config, pools, membershipOf(pools.lan.pool), consensus), ...extra];
  const registry = new Registry([serviceRegistrations, ...modules]);
  const controllers = modules.flatMap((module) => module.controllers ?? []);
  checkControllers(controllers, registry);
  const backend = given ?? cluster?.backend ?? (directory ? new RocksDbBackend(directory) : new MemoryBackend());
  const platform: Platform = new Platform(registry, backend, ground.clock, metrics);
  const service = createResourceService(platform);
  const backing = platformBacking(platform, service, config.http.queryTimes, log);
  const routes = [
    ...modules.flatMap((module) => module.routes ?? []),
    ...apiRoutes(registry, service),
    ...snapshotRoutes(platform),
  ];
  // Each client agent holds its own callers to its own http_config.
  const policy = new Policy({ responseHeaders: new Map(), blockEndpoints: [], allowWriteFrom: [] });
  const forAgents = {
    ...config.http,
    backing,
    policy,
    log,
    datacenter: config.datacenter,
    entranceOf: entranceOfRelayed,
    defaultPolicy: config.acl.defaultPolicy,
    authorizerOf: backing.authorizerOf,
    defaultToken: () => '',
  };
  let gateway: Gateway | undefined;
  const drain = (): void => {
    gateway?.drain();
    platform.storage.store.endWatches('the server is stopping');
  };

  defer(() => platform.storage.close());
  await platform.open();
  measure(platform);
  return {
    backing,
    service,
    routes,
    schemas: registry.types().map(({ schema }) => schema),
    call: () => SYSTEM_CALL,
    async start(audit) {
      const all = [...routes, ...callRoutes(registry)];
      gateway = new Gateway({ ...forAgents, routes: all, pretty: false, observe: audit?.observeHttp });
      door.open(gateway.handle, () => platform.storage.backend.standing().leaderKnown);
      await cluster?.start();
      defer(() => {
        drain();
        return door.close(GRACE_MS);
      });
    },
    settle: () => defer(runControllers(controllers, platform, service, log)),
    drain,
    leave: async () => (await cluster?.leave()) ?? true,
    stats: () => statsOf(platform, consensus, cluster === undefined),
  };
}

async function openServerPort(
  ground: Groundwork,
  door: AgentDoor,
  lastIndex: () => number,
): Promise<{ cluster?: Cluster; consensus: Consensus }> {
  const { config, nodeId: id, directory, pools, defer } = ground;
  if (config.cluster && directory) {
    const { openCluster } = await import('../cluster/cluster.js');
    const cluster = await openCluster(config.cluster, {
      ...ground,
      id,
      directory,
      lan: pools.lan,
      takeAgent: door.take,
    });
    return { cluster, consensus: cluster.administration };
  }
  const port = await openLonePort(
    { host: config.bind, port: config.ports.server, id, keyring: pools.lan.keyring },
    door.take,
    defer,
  );
  for (const { pool } of pools.all) pool.setTags({ port: String(port) });
  return {
    consensus: loneConsensus(
      { id, name: config.node.name, address: joinHostPort(config.node.address, port) },
      lastIndex,
    ),
  };
}

/** They start once there is a state. Returns a function that stops them. */
function runControllers(
  controllers: readonly Controller[],
  platform: Platform,
  service: ResourceService,
  log: Logger,
): () => void {
  const { storage, clock, metrics } = platform;
  let stopped = false;
  let stop = (): void => {
    stopped = true;
  };
  void storage.loaded.then(() => {
    if (stopped) return;
    stop = startControllers(controllers, storage, (leaderOnly) => ({
      clientFor: (signal) => clientOver(service, { ...SYSTEM_CALL, leaderOnly }, signal),
      run: (command, input) => platform.run(command, input, { ...SYSTEM_CALL, leaderOnly }),
      watch: (type, options) => watchResources(platform, type, options, SYSTEM_CALL),
      clock,
      log,
      metrics,
    }));
  });
  return () => stop();
}

function measure({ metrics, storage: { backend, store } }: Platform): void {
  metrics.gauge({ name: 'server.isLeader', help: '1 on the leader', read: () => Number(backend.standing().leading) });
  metrics.gauge({
    name: 'raft.applied_index',
    help: 'The index of the state on this server',
    read: () => store.state.index,
  });
  metrics.gauge({ name: 'state.resources', help: 'Stored resources of all types', read: () => store.state.resources });
}

async function statsOf(
  { storage: { backend, store } }: Platform,
  consensus: Consensus,
  isLone: boolean,
): Promise<Stats> {
  const { leading, leaderKnown, lastContactMs } = backend.standing();
  const voters = (await consensus.peers(true).catch(() => [])).filter(({ voter }) => voter);
  const otherwise = leaderKnown ? 'Follower' : 'Candidate';
  return {
    consul: {
      server: true,
      bootstrap: isLone,
      leader: leading,
      leader_addr: consensus.leaderAddress() ?? '',
      known_datacenters: 1,
    },
    raft: {
      state: leading ? 'Leader' : otherwise,
      applied_index: store.state.index,
      commit_index: store.state.index,
      last_contact: leading ? '0' : `${Math.round(lastContactMs)}ms`,
      num_peers: Math.max(0, voters.length - 1),
    },
  };
}

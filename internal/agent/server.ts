import type { Cluster } from '../cluster/cluster.js';
import type { Controller } from '../controller/controller.js';
import { checkControllers, startControllers } from '../controller/manager.js';
import { Gateway } from '../gateway/gateway.js';
import { joinHostPort } from '../lib/address.js';
import { type Clock, systemClock } from '../lib/clock.js';
import { invalid, type PraetorError } from '../lib/errors.js';
import type { Logger } from '../lib/logger.js';
import { type Call, SYSTEM } from '../resource/access.js';
import { type Client, clientOver } from '../resource/client.js';
import { Platform } from '../resource/platform.js';
import { Registry } from '../resource/registry.js';
import { createResourceService, type ResourceService, serviceRegistrations } from '../resource/service/service.js';
import type { Backend } from '../storage/backend.js';
import { DataDirectory } from '../storage/data-directory.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import type { Config } from './config/config.js';
import { openDoors } from './doors.js';
import { Lifecycle } from './lifecycle.js';
import { loneConsensus } from './lone-consensus.js';
import type { Module } from './module.js';
import { builtInModules } from './modules.js';
import { readNodeId, saveNodeId } from './node-id.js';
import { Pools } from './pools.js';

const SYSTEM_CALL: Call = { caller: SYSTEM, namespace: '', consistency: 'default' };

/** A running server. */
export interface Server {
  /** Calls the server directly, as the system. */
  readonly client: Client;
  /** Where it listens, each as "host:port". `gossip` is what other servers join. */
  readonly addresses: { readonly http: readonly string[]; readonly grpc: readonly string[]; readonly gossip: string };
  /** Resolves once it has stopped, for whatever reason: to the error, if it stopped because it could not go on. */
  readonly ended: Promise<PraetorError | undefined>;
  /** Answers the requests in hand, finishes their writes, and releases the ports and the data directory. */
  stop(): Promise<void>;
  /** Gives up its place in the cluster and in the gossip pools, and then stops. Rejects, and runs on, if that would cost the quorum. */
  leave(): Promise<void>;
}

export interface Parts {
  readonly log: Logger;
  readonly modules?: readonly Module[] | undefined;
  readonly clock?: Clock | undefined;
  readonly backend?: Backend | undefined;
}

/** The composition root. A lone server listens once its state is loaded; one of a cluster holds requests until then. */
export async function assembleServer(config: Config, parts: Parts): Promise<Server> {
  const lifecycle = new Lifecycle();
  try {
    return await build(config, parts, lifecycle).finally(() => lifecycle.started());
  } catch (error) {
    await lifecycle.stop();
    throw error;
  }
}

async function build(config: Config, parts: Parts, { defer, fail, stop, ended }: Lifecycle): Promise<Server> {
  const { log, clock = systemClock } = parts;
  if (config.role === 'client') throw invalid('this version has no client agents: start it with -server, or with -dev');
  const directory = config.dataDir === undefined ? undefined : await DataDirectory.open(config.dataDir);
  defer(() => directory?.close());
  directory?.expectBackend(
    config.cluster ? { managed: 'etcd', external: 'external' }[config.cluster.etcd.kind] : 'rocksdb',
  );
  const nodeId = await readNodeId(directory, config.node.id);
  const pools = await Pools.open(config, nodeId, log, defer);

  let cluster: Cluster | undefined;
  if (config.cluster && directory) {
    const { openCluster } = await import('../cluster/cluster.js');
    cluster = await openCluster(config.cluster, { id: nodeId, directory, lan: pools.lan, log, defer, fail });
  }
  const self = { id: nodeId, name: config.node.name, address: joinHostPort(config.node.address, config.ports.server) };
  const consensus = cluster?.administration ?? loneConsensus(self, () => platform.storage.store.state.index);
  let leaving: Promise<void> | undefined;
  const leave = (): Promise<void> => {
    leaving ??= (cluster?.leave() ?? Promise.resolve(true))
      // One that is still a voter must not forget the others, nor be forgotten.
      .then((isOut) => (isOut ? pools.leave() : undefined))
      .then(() => void stop())
      .finally(() => {
        leaving = undefined;
      });
    return leaving;
  };

  const modules = [...builtInModules({ config, nodeId, pools, leave }, consensus), ...(parts.modules ?? [])];
  const registry = new Registry([serviceRegistrations, ...modules]);
  const controllers = modules.flatMap((module) => module.controllers ?? []);
  checkControllers(controllers, registry);
  const backend =
    parts.backend ?? cluster?.backend ?? (directory ? new RocksDbBackend(directory) : new MemoryBackend());
  const platform: Platform = new Platform(registry, backend, clock);
  const service = createResourceService(platform);
  const routes = modules.flatMap((module) => module.routes ?? []);
  const gateway = new Gateway({ ...config.http, datacenter: config.datacenter, platform, service, routes, log });

  defer(() => platform.storage.close());
  await platform.open();
  // Only now is anything written to the directory: one that was refused must stay as it was.
  if (directory) await saveNodeId(directory, nodeId);
  await pools.start(directory?.path);
  await cluster?.start();
  const doors = await openDoors(config, { platform, service, gateway, log }, defer);
  await pools.joinConfigured(fail);
  defer(runControllers(controllers, platform, service, log));

  const addresses = { ...doors, gossip: joinHostPort(pools.lan.pool.self.host, pools.lan.pool.self.port) };
  return { client: clientOver(service, SYSTEM_CALL), addresses, ended, stop, leave: () => leave().then(stop) };
}

/** They start once there is a state. Returns a function that stops them. */
function runControllers(
  controllers: readonly Controller[],
  { storage, clock }: Platform,
  service: ResourceService,
  log: Logger,
): () => void {
  let stopped = false;
  let stop = (): void => {
    stopped = true;
  };
  void storage.loaded.then(() => {
    if (stopped) return;
    stop = startControllers(controllers, storage, (leaderOnly) => ({
      clientFor: (signal) => clientOver(service, { ...SYSTEM_CALL, leaderOnly }, signal),
      clock,
      log,
    }));
  });
  return () => stop();
}

import { checkControllers, startControllers } from '../controller/manager.js';
import { Gateway } from '../gateway/gateway.js';
import { serveHttp } from '../gateway/http-server.js';
import { type Clock, systemClock } from '../lib/clock.js';
import { invalid } from '../lib/errors.js';
import type { Listener } from '../lib/listen.js';
import type { Logger } from '../lib/logger.js';
import { type Call, SYSTEM } from '../resource/access.js';
import { type Client, clientOver } from '../resource/client.js';
import { Platform } from '../resource/platform.js';
import { Registry } from '../resource/registry.js';
import { createResourceService, serviceRegistrations } from '../resource/service/service.js';
import type { Backend } from '../storage/backend.js';
import { DataDirectory } from '../storage/data-directory.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import type { Config } from './config/config.js';
import type { Module } from './module.js';
import { builtInModules } from './modules.js';
import { readNodeId, saveNodeId } from './node-id.js';

/** How long requests in hand get to finish when the server stops. */
const GRACE_MS = 2000;

/** A running server. */
export interface Server {
  /** Calls the server directly, as the system. */
  readonly client: Client;
  /** Where it listens, each as "host:port". */
  readonly addresses: { readonly http: readonly string[]; readonly grpc: readonly string[] };
  /** Answers the requests in hand, finishes their writes, and releases the ports and the data directory. */
  stop(): Promise<void>;
}

export interface Parts {
  readonly log: Logger;
  readonly modules?: readonly Module[] | undefined;
  readonly clock?: Clock | undefined;
  readonly backend?: Backend | undefined;
}

type Cleanup = () => unknown;

/** The composition root. It listens only once the whole state is loaded. */
export async function assembleServer(config: Config, parts: Parts): Promise<Server> {
  const cleanups: Cleanup[] = [];
  const unwind = async (): Promise<void> => {
    for (const cleanup of cleanups.reverse()) await cleanup();
  };
  let stopping: Promise<void> | undefined;
  try {
    return { ...(await build(config, parts, cleanups)), stop: () => (stopping ??= unwind()) };
  } catch (error) {
    await unwind();
    throw error;
  }
}

async function build(config: Config, parts: Parts, cleanups: Cleanup[]): Promise<Omit<Server, 'stop'>> {
  const { log, clock = systemClock } = parts;
  if (config.role !== 'lone-server') {
    throw invalid(
      'this version runs as a lone server only: start it with -server -bootstrap -data-dir DIR, or with -dev',
    );
  }
  const directory = config.dataDir === undefined ? undefined : await DataDirectory.open(config.dataDir);
  cleanups.push(() => directory?.close());
  const nodeId = config.node.id ?? (await readNodeId(directory));

  const modules = [...builtInModules(config, nodeId), ...(parts.modules ?? [])];
  const registry = new Registry([serviceRegistrations, ...modules]);
  const controllers = modules.flatMap((module) => module.controllers ?? []);
  checkControllers(controllers, registry);
  const backend = parts.backend ?? (directory ? new RocksDbBackend(directory) : new MemoryBackend());
  const platform = new Platform(registry, backend, clock);
  const service = createResourceService(platform);
  const routes = modules.flatMap((module) => module.routes ?? []);
  const gateway = new Gateway({ ...config.http, datacenter: config.datacenter, platform, service, routes, log });

  cleanups.push(() => platform.storage.close());
  await platform.open();
  if (directory) await saveNodeId(directory, nodeId);

  const [http, grpc]: [Listener[], Listener[]] = [[], []];
  cleanups.push(() => {
    gateway.drain();
    platform.storage.store.endWatches('the server is stopping');
    return Promise.all([...http, ...grpc].map((listener) => listener.close(GRACE_MS)));
  });
  for (const host of config.hosts.grpc) {
    // grpc-js takes as long to load as all the rest.
    const { serveGrpc } = await import('../grpc/grpc-server.js');
    grpc.push(
      await serveGrpc(
        { service, registry, log, checkWrite: (client) => gateway.policy.checkWrite(client) },
        host,
        config.ports.grpc,
      ),
    );
  }
  for (const host of config.hosts.http)
    http.push(await serveHttp(gateway.handle, config.http, host, config.ports.http));

  const call: Call = { caller: SYSTEM, namespace: '', consistency: 'default' };
  const clientFor = (signal?: AbortSignal): Client => clientOver(service, call, signal);
  cleanups.push(startControllers(controllers, platform.storage, { clientFor, clock, log }));

  const addressesOf = (listeners: Listener[]): string[] => listeners.map(({ address }) => address);
  return { client: clientFor(), addresses: { http: addressesOf(http), grpc: addressesOf(grpc) } };
}

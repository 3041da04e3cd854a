import { joinHostPort } from '../lib/address.js';
import { type Clock, systemClock } from '../lib/clock.js';
import { invalid, type PraetorError } from '../lib/errors.js';
import { Live } from '../lib/live.js';
import type { Logger } from '../lib/logger.js';
import { Metrics } from '../lib/metrics.js';
import { StoredFiles } from '../lib/stored-files.js';
import { Backlog } from '../limits/backlog.js';
import { type Client, clientOver } from '../resource/client.js';
import type { Backend } from '../storage/backend.js';
import { DataDirectory } from '../storage/data-directory.js';
import { AuditLog } from './access/audit.js';
import { AgentTokens } from './access/tokens.js';
import type { Config } from './config/config.js';
import type { Core, Groundwork } from './core.js';
import { openDoors } from './doors.js';
import { exposuresOf } from './exposure.js';
import { type ConfigSource, Host, readHostFiles } from './host.js';
import { Lifecycle } from './lifecycle.js';
import { LogTap } from './log-tap.js';
import type { Module } from './module.js';
import { readNodeId, saveNodeId } from './node-id.js';
import { Pools } from './pools.js';
import { agentRoutes } from './routes/index.js';
import { Certificates, loadTls } from './tls/certificates.js';

/** A running server, or a client agent. */
export interface Server {
  /**
   * Calls a server directly, as the system. On a client agent it calls the servers, with the agent token that it
   * started with.
   */
  readonly client: Client;
  /** Where it listens, each as "host:port". `gossip` is what other agents join. */
  readonly addresses: {
    readonly http: readonly string[];
    readonly https: readonly string[];
    readonly grpc: readonly string[];
    readonly grpcTls: readonly string[];
    /** The MsgPack agent RPC. */
    readonly rpc: readonly string[];
    readonly dns: readonly string[];
    readonly gossip: string;
  };
  /** Resolves once it has stopped, for whatever reason: to the error, if it stopped because it could not go on. */
  readonly ended: Promise<PraetorError | undefined>;
  /**
   * Reads the configuration again, and applies its services, checks, watches, node metadata, tokens, certificates,
   * limits, DNS settings and log level.
   */
  reload(): Promise<void>;
  /** Answers the requests in hand, finishes their writes, and releases the ports and the data directory. */
  stop(): Promise<void>;
  /**
   * Gives up its place in the cluster and in the gossip pools, and then stops. Rejects, and runs on, if that would cost
   * the quorum.
   */
  leave(): Promise<void>;
}

/** @internal */
interface Parts {
  readonly log: Logger;
  readonly source: ConfigSource;
  readonly modules?: readonly Module[] | undefined;
  readonly clock?: Clock | undefined;
  readonly backend?: Backend | undefined;
}

/** @internal The composition root. A lone server listens once its state is loaded; any other agent holds requests until there is one. */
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
  const tap = new LogTap();
  const log = tap.onto(parts.log);
  const certificates = new Certificates(await loadTls(config.tls), config, log);
  const limits = new Live(config.limits);
  const directory = config.dataDir === undefined ? undefined : await DataDirectory.open(config.dataDir);
  defer(() => directory?.close());
  directory?.expectBackend(backendOf(config));
  const nodeId = await readNodeId(directory, config.node.id, log);
  const pools = await Pools.open(config, nodeId, log, defer);
  const files = new StoredFiles();
  if (directory) await pools.read(directory.path, files);
  const stored = await readHostFiles(directory?.path, files);
  const ground = {
    config,
    nodeId,
    directory,
    pools,
    log,
    defer,
    fail,
    clock: parts.clock ?? systemClock,
    metrics: new Metrics(),
    certificates,
    limits,
    backlog: new Backlog(limits),
    bootstrapEntries: new Live(config.bootstrapEntries),
    tokens: await AgentTokens.open(config.tokens, config.acl.persistsTokens ? directory?.path : undefined, files),
  };
  const core = await openCore(ground, parts);
  const host = new Host(ground, core, tap, parts.source, stored);

  let leaving: Promise<void> | undefined;
  const depart = async (): Promise<void> => {
    // One that is still a voter must not forget the others, nor be forgotten.
    if (await core.leave()) {
      host.withdraw();
      await pools.leave();
    }
    void stop();
  };
  const leave = (): Promise<void> => {
    leaving ??= depart().finally(() => {
      leaving = undefined;
    });
    return leaving;
  };

  // Only now is anything written to the directory: one that was refused must stay as it was.
  await files.setAside(log);
  if (directory) await saveNodeId(directory, nodeId);
  await host.load();
  await pools.start();
  for (const exposure of exposuresOf(ground)) log.warn({}, exposure);
  const audit =
    config.audit.length > 0 ? new AuditLog(config.audit, config.node.name, host.authorizerOf, log) : undefined;
  defer(() => audit?.close());
  const own = agentRoutes(host, leave);
  await core.start(audit, own);
  const doors = await openDoors(host, [...core.routes, ...own], audit);
  await pools.joinConfigured(fail);
  core.settle();
  host.start((token) => doors.inner(token).get);

  const { self } = pools.lan.pool;
  const { grpc_tls: grpcTls, ...others } = doors.addresses;
  return {
    client: clientOver(core.service, { ...core.call(), isUpkeep: false }),
    addresses: { ...others, grpcTls, gossip: joinHostPort(self.host, self.port) },
    ended,
    reload: () => host.reload(),
    stop,
    leave: () => leave().then(stop),
  };
}

function backendOf({ role, cluster }: Config): string {
  if (role === 'client') return 'client';
  return cluster ? { managed: 'etcd', external: 'external' }[cluster.etcd.kind] : 'rocksdb';
}

async function openCore(ground: Groundwork, { modules = [], backend }: Parts): Promise<Core> {
  if (ground.config.role !== 'client')
    return await (await import('./server-core.js')).openServerCore(ground, modules, backend);
  if (modules.length > 0 || backend) throw invalid('modules and backends run on servers, and this is a client agent');
  return (await import('./client-core.js')).openClientCore(ground);
}

import { resolve } from 'node:path';
import { recordedBackendOf } from '../cluster/config.js';
import type { Config } from '../config/config.js';
import { Live } from '../lib/async/live.js';
import type { PraetorError } from '../lib/errors.js';
import { StoredFiles } from '../lib/files/stored-files.js';
import { joinHostPort } from '../lib/net/address.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { mergingRepeats, Repeats } from '../lib/telemetry/repeats.js';
import { type Clock, sleep, systemClock } from '../lib/time/clock.js';
import { Backlog } from '../limits/backlog.js';
import { type Client, clientOver } from '../resource/client.js';
import { DataDirectory } from '../storage/data-directory.js';
import { Publisher } from '../telemetry/publisher.js';
import { AuditLog } from './access/audit.js';
import { AgentTokens } from './access/tokens.js';
import { type ConfigSource, Host, readHostFiles } from './host.js';
import { Lifecycle } from './lifecycle.js';
import { openListeners } from './listeners.js';
import { LogTap } from './log-tap.js';
import type { LoopbackClient } from './loopback-client.js';
import { monitorHost, requestObservers } from './monitoring/index.js';
import { Monitoring } from './monitoring/monitoring.js';
import { readNodeId, saveNodeId } from './node-id.js';
import { Pools } from './pools.js';
import type { AgentDependencies, AgentRole } from './role.js';
import { agentRoutes } from './routes/index.js';
import { Certificates, loadTls } from './tls/certificates.js';

/** A running server, or a client agent. */
export interface Server {
  /**
   * A client of the resource service. On a server it acts as the system. On a client agent it calls the servers, with
   * the agent token from the start.
   */
  readonly client: Client;
  /** Where it listens, each as "host:port" or "unix://PATH". `gossip` is what other agents join. */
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
  /** Resolves once the agent has stopped, for any reason. If a fatal error stopped it, it resolves to that error. */
  readonly ended: Promise<PraetorError | undefined>;
  /**
   * Reads the configuration again, and applies its services, checks, watches, node metadata, tokens, certificates,
   * limits, DNS settings, log level and filter for metrics.
   */
  reload(): Promise<void>;
  /** Answers the requests in progress, finishes their writes, and releases the ports and the data directory. */
  stop(): Promise<void>;
  /**
   * Leaves the cluster and the gossip pools, and then stops. If leaving would lose the quorum, it rejects and keeps
   * running.
   */
  leave(): Promise<void>;
}

export interface AgentOptions {
  readonly log: Logger;
  readonly source: ConfigSource;
  readonly clock?: Clock | undefined;
}

/** Builds the parts that differ between a server and a client agent. */
export type OpenRole = (deps: AgentDependencies) => Promise<AgentRole> | AgentRole;

/**
 * Builds and starts what every agent has, around the given role. A single server opens its listeners once its state is
 * loaded. Any other agent opens them at once, and holds requests until there is a state to answer from.
 */
export async function assembleAgent(config: Config, options: AgentOptions, openRole: OpenRole): Promise<Server> {
  const lifecycle = new Lifecycle();
  try {
    return await build(config, options, openRole, lifecycle).finally(() => lifecycle.started());
  } catch (error) {
    await lifecycle.stop();
    throw error;
  }
}

async function build(
  config: Config,
  options: AgentOptions,
  openRole: OpenRole,
  { defer, fail, stop, ended }: Lifecycle,
): Promise<Server> {
  const tap = new LogTap();
  const unmergedLog = tap.onto(options.log);
  const repeats = new Repeats();
  defer(() => repeats.flush());
  const log = mergingRepeats(unmergedLog, repeats);
  const publisher = new Publisher(config.telemetry, config.metricFilter, log);
  defer(() => publisher.stop());
  const { metrics } = publisher;
  const monitoring = new Monitoring(config.node.name, metrics, log);
  const certificates = new Certificates(await loadTls(config.tls), config, log);
  const limits = new Live(config.limits);
  const directory = config.dataDir === undefined ? undefined : await DataDirectory.open(config.dataDir);
  defer(() => directory?.close());
  directory?.expectBackend(backendOf(config, directory));
  if (directory && config.dataDir && directory.path !== resolve(config.dataDir))
    await (await import('./consul-directory/adopt.js')).adoptConsulAgent(
      config.dataDir,
      directory,
      config.definitions,
      log,
    );
  const nodeId = await readNodeId(directory, config.node.id, log);
  const pools = await Pools.open(config, nodeId, log, defer);
  const files = new StoredFiles();
  if (directory) await pools.read(directory.path, files);
  const stored = await readHostFiles(directory?.path, files);
  const deps = {
    config,
    nodeId,
    directory,
    pools,
    log,
    defer,
    fail,
    clock: options.clock ?? systemClock,
    metrics,
    publisher,
    monitoring,
    certificates,
    limits,
    backlog: new Backlog(limits),
    bootstrapEntries: new Live(config.bootstrapEntries),
    tokens: await AgentTokens.open(config.tokens, config.acl.persistsTokens ? directory?.path : undefined, files),
  };
  const role = await openRole(deps);
  const host = new Host(deps, role, tap, options.source, stored);

  const stopping = new AbortController();
  defer(() => stopping.abort());
  let leaving: Promise<void> | undefined;
  const depart = async (): Promise<void> => {
    // A server that is still a voter stays in the gossip pool, so that it and the others can find each other after a
    // restart.
    if (await role.leave()) {
      host.withdraw();
      await pools.leave();
      await sleep(systemClock, config.leaveDrainMs, stopping.signal);
    }
    void stop();
  };
  const leave = (): Promise<void> => {
    leaving ??= depart().finally(() => {
      leaving = undefined;
    });
    return leaving;
  };

  // Nothing is written to the directory before this point, so a directory that is refused stays unchanged.
  await files.setAside(log);
  if (directory) await saveNodeId(directory, nodeId);
  await host.load();
  await pools.start();
  monitorHost(host);
  const observerFor = requestObservers(host, unmergedLog, repeats);
  const audit =
    config.audit.length > 0 ? new AuditLog(config.audit, config.node.name, host.authorizerOf, log) : undefined;
  defer(() => audit?.close());
  const own = agentRoutes(host, leave, (...caller) => loopback(...caller));
  const serving = await role.start(() => ({ auditor: audit, observer: observerFor('agents') }), own);
  const loopback: LoopbackClient = await openListeners(
    host,
    { ...serving, routes: [...serving.routes, ...own] },
    { auditor: audit, observer: observerFor('clients') },
  );
  await pools.joinConfigured(fail);
  role.settle();
  host.start((token) => loopback(token).get);
  publisher.start();
  monitoring.start();
  defer(() => monitoring.stop());

  const { self } = pools.lan.pool;
  const { grpc_tls: grpcTls, ...others } = host.addresses;
  return {
    client: clientOver(role.service, { ...role.call(), isBackground: false }),
    addresses: { ...others, grpcTls, gossip: joinHostPort(self.host, self.port) },
    ended,
    reload: () => host.reload(),
    stop,
    leave: () => leave().then(stop),
  };
}

function backendOf(config: Config, directory: DataDirectory): string {
  const cluster = clusterIn(config, directory);
  if (config.role === 'client') return 'client';
  return cluster ? recordedBackendOf(cluster) : 'rocksdb';
}

/** The cluster that a server is part of. One that began as a single server may still have the flags of one. */
export function clusterIn({ cluster, growsInto }: Config, directory: DataDirectory): Config['cluster'] {
  return growsInto && directory.backend === recordedBackendOf(growsInto) ? growsInto : cluster;
}

import { once, setMaxListeners } from 'node:events';
import { createServer } from 'node:net';
import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { RepairService } from '../../gen/praetor/raft/v1/repair_pb.js';
import type { Gossip } from '../gossip/gossip.js';
import type { Live } from '../lib/async/live.js';
import { hasCode, invalid, messageOf, type PraetorError } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { AddressBook } from '../rpc/address-book.js';
import type { Credentials } from '../rpc/port/handshake.js';
import type { AcceptedConnection } from '../rpc/port/handshake-authenticator.js';
import { acceptFromWorker, ConnectionMultiplexer } from '../rpc/port/multiplexer.js';
import { AGENT_SOCKET, RunDirectory } from '../rpc/run-directory.js';
import { ServerRpc } from '../rpc/server-rpc.js';
import type { DataDirectory } from '../storage/data-directory.js';
import { EtcdLog, REPAIR_ADVICE } from '../storage/etcd/etcd-log.js';
import type { ReplicatedLog } from '../storage/replicated/log.js';
import { ReplicatedBackend } from '../storage/replicated/replicated-backend.js';
import type { Metrics } from '../telemetry/metrics.js';
import { Administration, rethrowForUser } from './administration.js';
import { Autopilot } from './autopilot.js';
import type { ClusterConfig } from './config.js';
import { recordedBackendOf } from './config.js';
import { type ConsensusMode, customMode, externalMode, managedMode, postgresMode } from './consensus-modes.js';
import type { ClusterDependencies } from './dependencies.js';
import type { EtcdMonitor } from './etcd-monitor.js';

/** The RPC keeps the name that it was released under. */
const READ_INDEX = ServerService.method.vouch;

/** A server's part in a cluster. */
export interface Cluster extends Pick<ClusterDependencies, 'rpc' | 'book'> {
  readonly backend: ReplicatedBackend;
  readonly log: ReplicatedLog;
  readonly administration: Administration;
  /** Absent unless the servers run etcd themselves. Only then do they need a majority. */
  readonly etcdMember: EtcdMonitor | undefined;
  /** Whether this server has no usable replica: it is loading the state, or its etcd member does not vote yet. */
  isCatchingUp(): boolean;
  /** Starts looking for the other servers. The backend must be open. */
  start(): Promise<void>;
  /** The two halves of `start`. A single server that founds a cluster admits no other until its state has moved. */
  startAlone(): Promise<void>;
  serveOthers(): Promise<void>;
  /**
   * Removes this server from the Raft group. Resolves to false if no other server could take over. Rejects if leaving
   * would lose the quorum.
   */
  leave(): Promise<boolean>;
}

interface ClusterOptions {
  readonly id: string;
  readonly directory: DataDirectory;
  readonly lan: Gossip;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly replicatedLog: ReplicatedLog | undefined;
  /** Accepts a client agent's connection to the server port. */
  takeAgent(arrival: AcceptedConnection): void;
  /** The server port's credentials. The cluster adds the secret for etcd's traffic itself. */
  readonly credentials: Live<Credentials>;
  /** Runs a clean-up when the server stops, before those that were registered earlier. */
  defer(cleanup: () => unknown): void;
  /** Reports a fatal error, which stops the server. */
  fail(error: PraetorError): void;
}

export async function openCluster(config: ClusterConfig, options: ClusterOptions): Promise<Cluster> {
  const { id, directory, log, defer, fail } = options;
  const { holdMs, electionMs } = config;
  const deps = await openServerPort(config, options);
  const { rpc } = deps;
  const mode = await openMode(config, deps, options);
  const backend = new ReplicatedBackend({
    id,
    log: mode.log,
    holdMs,
    electionMs,
    leaseMs: mode.leaseMs,
    checkpointIntervalMs: config.checkpointIntervalMs,
    logger: log,
    repairAdvice: mode.log instanceof EtcdLog ? REPAIR_ADVICE : undefined,
    fail,
    peers: {
      forward: (to, request, expiresAt) =>
        rpc.call(to, ServerService.method.forward, request, Number.POSITIVE_INFINITY, expiresAt),
      readIndex: (to) => rpc.ask(to, READ_INDEX, {}, electionMs / 4),
    },
  });
  const lifetime = new AbortController();
  setMaxListeners(0, lifetime.signal);
  defer(() => lifetime.abort());
  const autopilot = new Autopilot(deps, mode.configuration, config.consensus.kind === 'managed');
  const administration = new Administration(deps, backend, mode.configuration, autopilot, holdMs, lifetime.signal);

  rpc.handle(ServerService.method.forward, (request) => backend.receive(request));
  rpc.answer(READ_INDEX, () => backend.readIndex());
  rpc.handle(ServerService.method.administer, (request) => administration.serve(request));
  rpc.handle(ServerService.method.status, async () => {
    const [status, lastContactMs] = await Promise.all([mode.status(), backend.measureLastContact()]);
    // A server with an etcd member of its own gives that member's position instead.
    const position = !mode.etcdMember && { raftTerm: backend.head?.epoch, raftIndex: backend.head?.number };
    return { ...position, ...status, lastContactMs };
  });
  rpc.handle(RepairService.method.repair, async ({ confirm }) => {
    if (!(mode.log instanceof EtcdLog)) throw invalid('only a store in etcd can be repaired');
    return await mode.log.repair(confirm, lifetime.signal).catch(rethrowForUser);
  });
  rpc.handle(ServerService.method.lead, async () => backend.takeLead() ?? {});
  const serveOthers = async (): Promise<void> => {
    await directory.recordBackend(recordedBackendOf(config));
    await rpc.listen();
  };
  const startAlone = async (): Promise<void> => {
    const agents = createServer((socket) =>
      acceptFromWorker(socket).then(options.takeAgent, () => socket.destroy()),
    ).listen(deps.run.socket(AGENT_SOCKET));
    defer(() => void agents.close());
    await once(agents, 'listening');
    mode.start(lifetime.signal);
  };
  return {
    backend,
    log: mode.log,
    administration,
    rpc,
    book: deps.book,
    etcdMember: mode.etcdMember,
    isCatchingUp: () => !backend.isLoaded || mode.isLearner?.() === true,
    start: () => serveOthers().then(startAlone),
    startAlone,
    serveOthers,
    async leave() {
      if (!(await mode.setLeaving(true))) return true;
      try {
        await administration.remove(id);
      } catch (error) {
        if (hasCode(error, 'not_found')) return true;
        if (hasCode(error, 'failed_precondition')) {
          await mode.setLeaving(false);
          throw error;
        }
        log.warn({ reason: messageOf(error) }, 'this server stays in the Raft configuration');
        return false;
      }
      return true;
    },
  };
}

async function openServerPort(config: ClusterConfig, options: ClusterOptions): Promise<ClusterDependencies> {
  const { id, directory, lan, credentials, log, defer, fail } = options;
  const run = await RunDirectory.create(directory.path);
  defer(() => run.close());
  const setup = { host: config.bind, port: config.port, sockets: run.shortPath, credentials: credentials.value };
  const multiplexer = await ConnectionMultiplexer.open(setup, log, fail);
  defer(() => multiplexer.close());
  credentials.follow((next) => multiplexer.update(next));
  lan.pool.setTags({ port: String(multiplexer.port) });
  const book = new AddressBook(lan.pool, credentials.value.rules.datacenter, (server) => multiplexer.route(server));
  const rpc = new ServerRpc(id, run, log, multiplexer.dialFailures);
  defer(() => rpc.close());
  return { id, lan, book, multiplexer, rpc, run, electionMs: config.electionMs, log };
}

async function openMode(
  config: ClusterConfig,
  deps: ClusterDependencies,
  given: ClusterOptions,
): Promise<ConsensusMode> {
  const { consensus, checkpointIntervalMs } = config;
  const options = { ...given, checkpointIntervalMs };
  if (consensus.kind === 'managed') return await managedMode(consensus, deps, options);
  if (consensus.kind === 'external') return await externalMode(consensus, deps, options);
  if (consensus.kind === 'postgres') return await postgresMode(consensus, deps, options);
  if (!given.replicatedLog) throw new Error('the configuration expects a replicated log, and none was given');
  return customMode(given.replicatedLog, deps);
}

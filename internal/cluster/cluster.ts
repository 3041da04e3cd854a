import { once, setMaxListeners } from 'node:events';
import { createServer } from 'node:net';
import { ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { RepairService } from '../../gen/praetor/raft/v1/repair_pb.js';
import type { Gossip } from '../gossip/gossip.js';
import type { Live } from '../lib/async/live.js';
import { hasCode, messageOf, type PraetorError } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Metrics } from '../lib/telemetry/metrics.js';
import { AddressBook } from '../rpc/address-book.js';
import type { Credentials } from '../rpc/port/handshake.js';
import type { Arrival } from '../rpc/port/handshake-authenticator.js';
import { arrivalOn, ConnectionMultiplexer } from '../rpc/port/multiplexer.js';
import { AGENT_SOCKET, ETCD_CLIENT_SOCKET, RunDirectory } from '../rpc/run-directory.js';
import { ServerRpc } from '../rpc/server-rpc.js';
import type { DataDirectory } from '../storage/data-directory.js';
import { Etcd } from '../storage/raft/etcd.js';
import { PREFERRED_LIMITS } from '../storage/raft/limits.js';
import { RaftBackend } from '../storage/raft/raft-backend.js';
import { Administration, rethrowPlainly } from './administration.js';
import { Autopilot } from './autopilot.js';
import type { ClusterConfig } from './config.js';
import type { ClusterDependencies } from './dependencies.js';
import { externalMode, managedMode } from './etcd-modes.js';
import { externalAddress } from './external.js';

const MANAGED_PREFIX = 'praetor/';

/** A server's part in a cluster. */
export interface Cluster {
  readonly backend: RaftBackend;
  readonly administration: Administration;
  /** Starts looking for the other servers. The backend must be open. */
  start(): Promise<void>;
  /**
   * Gives up this server's place in the Raft group. False if nobody could take it; rejects if that would cost the
   * quorum.
   */
  leave(): Promise<boolean>;
}

interface ClusterOptions {
  readonly id: string;
  readonly directory: DataDirectory;
  readonly lan: Gossip;
  readonly log: Logger;
  readonly metrics: Metrics;
  /** Takes a client agent's connection to the server port. */
  takeAgent(arrival: Arrival): void;
  /** All but the lock on etcd's traffic, which is the cluster's own. */
  readonly credentials: Live<Credentials>;
  /** Runs a clean-up when the server stops, before those that were registered earlier. */
  defer(cleanup: () => unknown): void;
  /** The server cannot go on. */
  fail(error: PraetorError): void;
}

export async function openCluster(config: ClusterConfig, options: ClusterOptions): Promise<Cluster> {
  const { id, directory, log, defer, fail } = options;
  const { holdMs, electionMs } = config;
  const deps = await wire(config, options);
  const { rpc, etcd } = deps;
  const mode =
    config.etcd.kind === 'managed'
      ? await managedMode(config.etcd, deps, directory, defer, options.metrics)
      : await externalMode(config.etcd, deps, fail);
  const backend = new RaftBackend({
    id,
    etcd,
    holdMs,
    electionMs,
    checkpointIntervalMs: config.checkpointIntervalMs,
    log,
    fail,
    ...(config.etcd.kind === 'managed'
      ? { prefix: MANAGED_PREFIX, limits: PREFERRED_LIMITS }
      : { prefix: config.etcd.prefix }),
    besideEtcdLeader: mode.besideEtcdLeader,
    send: (to, request, expiresAt) =>
      rpc.call(to, ServerService.method.forward, request, Number.POSITIVE_INFINITY, expiresAt),
    askToVouch: (to) => rpc.ask(to, ServerService.method.vouch, {}, electionMs / 4),
  });
  const lifetime = new AbortController();
  setMaxListeners(0, lifetime.signal);
  defer(() => lifetime.abort());
  const autopilot = new Autopilot(deps, mode.configuration, config.etcd.kind === 'managed');
  const administration = new Administration(deps, backend, mode.configuration, autopilot, holdMs, lifetime.signal);

  rpc.handle(ServerService.method.forward, (request) => backend.receive(request));
  rpc.answer(ServerService.method.vouch, () => backend.vouch());
  rpc.handle(ServerService.method.administer, (request) => administration.serve(request));
  rpc.handle(ServerService.method.status, async () => ({
    ...(await mode.status()),
    lastContactMs: backend.standing().lastContactMs,
  }));
  rpc.handle(RepairService.method.repair, ({ confirm }) => backend.repair(confirm).catch(rethrowPlainly));
  rpc.handle(ServerService.method.lead, async () => backend.takeLead() ?? {});
  return {
    backend,
    administration,
    async start() {
      await directory.recordBackend(config.etcd.kind === 'managed' ? 'etcd' : 'external');
      await rpc.listen();
      const agents = createServer((socket) => arrivalOn(socket).then(options.takeAgent, () => socket.destroy())).listen(
        deps.run.socket(AGENT_SOCKET),
      );
      defer(() => void agents.close());
      await once(agents, 'listening');
      mode.start(lifetime.signal);
    },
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

async function wire(config: ClusterConfig, options: ClusterOptions): Promise<ClusterDependencies> {
  const { id, directory, lan, credentials, log, defer, fail } = options;
  const run = await RunDirectory.create(directory.path);
  defer(() => run.close());
  const setup = { host: config.bind, port: config.port, sockets: run.shortPath, credentials: credentials.value };
  const multiplexer = await ConnectionMultiplexer.open(setup, log, fail);
  defer(() => multiplexer.close());
  credentials.follow((next) => multiplexer.update(next));
  lan.pool.setTags({ port: String(multiplexer.port) });
  const book = new AddressBook(lan.pool, credentials.value.rules.datacenter, (server) => multiplexer.route(server));
  const rpc = new ServerRpc(id, run, log);
  defer(() => rpc.close());
  const etcd = new Etcd(
    config.etcd.kind === 'managed'
      ? { targets: [`unix:${run.socket(ETCD_CLIENT_SOCKET)}`] }
      : await externalAddress(config.etcd),
  );
  defer(() => etcd.close());
  return { id, lan, book, multiplexer, rpc, run, etcd, electionMs: config.electionMs, log };
}

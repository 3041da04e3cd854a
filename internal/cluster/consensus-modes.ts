import { readFile } from 'node:fs/promises';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { CompactionService } from '../../gen/praetor/cluster/v1/compaction_pb.js';
import { ServerService, type StatusResponseSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { failureLogger, repeat, repeatAligned } from '../lib/async/repeat.js';
import { invalid, PraetorError } from '../lib/errors.js';
import { joinHostPort } from '../lib/net/address.js';
import { ETCD_CLIENT_SOCKET } from '../rpc/run-directory.js';
import type { DataDirectory } from '../storage/data-directory.js';
import { Etcd, type EtcdAddress } from '../storage/etcd/client.js';
import { EtcdLog } from '../storage/etcd/etcd-log.js';
import { PREFERRED_LIMITS } from '../storage/etcd/limits.js';
import type { ReplicatedLog } from '../storage/replicated/log.js';
import type { Metrics } from '../telemetry/metrics.js';
import { Compactor } from './compactor.js';
import { type ExternalConfig, MANAGED_TAG, type ManagedConfig, type PostgresConfig } from './config.js';
import type { ClusterDependencies, EtcdDependencies } from './dependencies.js';
import { retainedEntries } from './etcd-arguments.js';
import { findEtcd, versionOfBinary } from './etcd-binary.js';
import { EtcdMaintenance } from './etcd-maintenance.js';
import { EtcdMonitor, SAMPLE_MS } from './etcd-monitor.js';
import { externalAddress, Rendezvous } from './external.js';
import { ExternalCheck } from './external-check.js';
import { GossipConfiguration } from './gossip-configuration.js';
import { LogPadding } from './log-padding.js';
import { ManagedConfiguration } from './managed-configuration.js';
import { ManagedMember } from './managed-member.js';
import { PlanFile, withoutSecret } from './plan-file.js';
import type { RaftConfiguration } from './raft-configuration.js';

const ALARM_CHECK_MS = 2000;
const RENDEZVOUS_MS = 1000;
const PADDING_MS = 100;
const COMPACTION_MS = 300;

const MANAGED_PREFIX = 'praetor/';

/** What differs between a managed etcd, an external one, PostgreSQL, and a program's own log. */
export interface ConsensusMode {
  readonly log: ReplicatedLog;
  readonly configuration: RaftConfiguration;
  readonly etcdMember?: EtcdMonitor;
  /** How long after its leader has died a term ends, if not the backend's default. */
  readonly leaseMs?: number;
  isLearner?(): boolean;
  status(): Promise<MessageInitShape<typeof StatusResponseSchema>>;
  start(signal: AbortSignal): void;
  /** Resolves to whether this server is a member of a Raft group that it must leave. */
  setLeaving(leaving: boolean): Promise<boolean>;
}

export interface ModeOptions {
  readonly directory: DataDirectory;
  readonly metrics: Metrics;
  readonly checkpointIntervalMs: number;
  /** Runs a clean-up when the server stops, before those that were registered earlier. */
  defer(cleanup: () => unknown): void;
  /** Reports a fatal error, which stops the server. */
  fail(error: PraetorError): void;
}

export async function managedMode(
  config: ManagedConfig,
  base: ClusterDependencies,
  options: ModeOptions,
): Promise<ConsensusMode> {
  const { directory, defer, metrics, checkpointIntervalMs } = options;
  const deps = withEtcd(base, { targets: [`unix:${base.run.socket(ETCD_CLIENT_SOCKET)}`] }, options);
  const file = await PlanFile.read(directory);
  const binary = findEtcd(config.binary);
  const version = await versionOfBinary(binary, deps.log);
  const member = new ManagedMember({ ...config, binary, version }, file, deps);
  const maintenance = new EtcdMaintenance(deps, config);
  const lastIndex = async (): Promise<number> => Number((await maintenance.status()).raftIndex);
  const padding = new LogPadding(deps.etcd, retainedEntries(version), lastIndex);
  const compactor = new Compactor(deps, () => maintenance.status());
  defer(() => member.stop());
  metrics.gauge('etcd.resident_bytes', () => member.residentBytes);
  const monitor = new EtcdMonitor(base.run.socket(ETCD_CLIENT_SOCKET), maintenance, config.quotaBytes, metrics);
  deps.rpc.handle(CompactionService.method.oldestRevision, async () => ({ revision: deps.etcd.revisions.oldest }));
  deps.rpc.handle(ServerService.method.defragment, () => maintenance.defragmentIfWanted().then(() => ({})));
  deps.rpc.handle(ServerService.method.pledge, async ({ plan }) => {
    if (!plan) throw invalid('a pledge needs a plan');
    await member.bootstrap.promise(plan);
    return {};
  });
  return {
    log: new EtcdLog({
      ...deps,
      prefix: MANAGED_PREFIX,
      limits: PREFERRED_LIMITS,
      checkpointIntervalMs,
      isBesideEtcdLeader: () => maintenance.status().then(({ header, leader }) => leader === header?.memberId),
    }),
    configuration: new ManagedConfiguration(deps, member),
    etcdMember: monitor,
    isLearner: () => file.plan?.learner === true,
    async status() {
      const status = file.isCommitted ? await maintenance.status().catch(() => undefined) : undefined;
      const position = status && { raftTerm: Number(status.raftTerm), raftIndex: Number(status.raftIndex) };
      return {
        plan: withoutSecret(file.plan),
        running: status !== undefined,
        hasLeader: status && status.leader !== 0n,
        ...position,
        wantsDefragmenting: status && maintenance.wantsDefragmenting(status),
      };
    },
    start(signal) {
      deps.lan.pool.setTags({ [MANAGED_TAG]: '1' });
      member.start();
      const every = (periodMs: number, step: () => Promise<void>, failure: string): void =>
        void repeatAligned(periodMs, signal, step, failureLogger(deps.log, 'debug', failure));
      every(ALARM_CHECK_MS, () => maintenance.clearAlarm(), "the etcd member's status cannot be read");
      every(SAMPLE_MS, () => monitor.sample(), "the etcd member's metrics cannot be read");
      every(PADDING_MS, () => padding.step(), "etcd's Raft log could not be padded");
      every(COMPACTION_MS, () => compactor.step(), "etcd's history could not be compacted early");
    },
    setLeaving: (leaving) => member.setLeaving(leaving).then(() => file.isCommitted),
  };
}

export async function externalMode(
  config: ExternalConfig,
  base: ClusterDependencies,
  options: ModeOptions,
): Promise<ConsensusMode> {
  const { fail, checkpointIntervalMs } = options;
  const address = await externalAddress(config);
  const deps = withEtcd(base, address, options);
  const check = new ExternalCheck(config, address, deps.log);
  await check.step();
  const rendezvous = new Rendezvous(deps, config.prefix);
  return {
    log: new EtcdLog({ ...deps, prefix: config.prefix, checkpointIntervalMs }),
    configuration: new GossipConfiguration(deps, 'an external etcd cluster'),
    status: async () => ({ running: true }),
    start(signal) {
      const warn = failureLogger(deps.log, 'warn', 'etcd, or a server that it lists, cannot be reached');
      void repeat(RENDEZVOUS_MS, signal, () => rendezvous.step(), warn);
      void repeat(
        RENDEZVOUS_MS,
        signal,
        () => check.step(),
        (error) => (error instanceof PraetorError ? fail(error) : warn(error)),
      );
    },
    setLeaving: async () => false,
  };
}

export async function postgresMode(
  { source, schema, historyMs }: PostgresConfig,
  deps: ClusterDependencies,
  { defer }: ModeOptions,
): Promise<ConsensusMode> {
  const { PostgresLog } = await import('../postgres/postgres-log.js');
  const url = async (): Promise<string> =>
    'url' in source ? source.url : (await readFile(source.urlFile, 'utf8')).trim();
  const log = new PostgresLog({ url, schema, historyMs });
  defer(() => log.close());
  return { ...customMode(log, deps), leaseMs: 2 * deps.electionMs };
}

export function customMode(log: ReplicatedLog, deps: ClusterDependencies): ConsensusMode {
  const { id, lan, book } = deps;
  const meet = async (): Promise<void> => {
    const listed = await log.listServers?.({ id, address: joinHostPort(lan.pool.self.host, lan.pool.self.port) });
    const strangers = (listed ?? []).filter(
      (server) => server.id !== id && !['alive', 'left'].includes(book.get(server.id)?.status ?? ''),
    );
    await Promise.all(strangers.map(({ address }) => lan.join(address)));
  };
  return {
    log,
    configuration: new GossipConfiguration(deps, `a log in ${log.name}`),
    status: async () => ({ running: true }),
    start(signal) {
      const warn = failureLogger(deps.log, 'warn', `${log.name}, or a server that it lists, cannot be reached`);
      if (log.listServers) void repeat(RENDEZVOUS_MS, signal, meet, warn);
    },
    setLeaving: async () => false,
  };
}

function withEtcd(deps: ClusterDependencies, address: EtcdAddress, { defer }: ModeOptions): EtcdDependencies {
  const etcd = new Etcd(address);
  defer(() => etcd.close());
  return { ...deps, etcd };
}

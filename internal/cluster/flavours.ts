import type { MessageInitShape } from '@bufbuild/protobuf';
import { CompactionService } from '../../gen/praetor/cluster/v1/compaction_pb.js';
import { ServerService, type StatusResponseSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { invalid, PraetorError } from '../lib/errors.js';
import type { Metrics } from '../lib/metrics.js';
import { complaint, repeat } from '../lib/repeat.js';
import type { DataDirectory } from '../storage/data-directory.js';
import { Compactor } from './compactor.js';
import type { ExternalConfig, ManagedConfig } from './config.js';
import { retainedEntries } from './etcd-arguments.js';
import { findEtcd, versionOfBinary } from './etcd-binary.js';
import { ExternalRoster, externalAddress, Rendezvous } from './external.js';
import { ExternalCheck } from './external-check.js';
import { LogPadding } from './log-padding.js';
import { ManagedMember } from './managed-member.js';
import { ManagedRoster } from './managed-roster.js';
import { PlanFile, withoutSecret } from './plan-file.js';
import type { Roster } from './roster.js';
import { Upkeep } from './upkeep.js';
import type { Wiring } from './wiring.js';

const ALARM_CHECK_MS = 2000;
const RENDEZVOUS_MS = 1000;
const PADDING_MS = 100;
const COMPACTION_MS = 250;

/** What differs between a managed etcd and an external one. */
interface Flavour {
  readonly roster: Roster;
  status(): Promise<MessageInitShape<typeof StatusResponseSchema>>;
  besideEtcdLeader?(): Promise<boolean>;
  start(signal: AbortSignal): void;
  /** Resolves to whether there is a place in a Raft group to give up. */
  setLeaving(leaving: boolean): Promise<boolean>;
}

export async function managedFlavour(
  config: ManagedConfig,
  wiring: Wiring,
  directory: DataDirectory,
  defer: (cleanup: () => unknown) => void,
  metrics: Metrics,
): Promise<Flavour> {
  const file = await PlanFile.read(directory);
  const binary = findEtcd(config.binary);
  const version = await versionOfBinary(binary, wiring.log);
  const member = new ManagedMember({ ...config, binary, version }, file, wiring);
  const upkeep = new Upkeep(wiring, config);
  const lastIndex = async (): Promise<number> => Number((await upkeep.status()).raftIndex);
  const padding = new LogPadding(wiring.etcd, retainedEntries(version), lastIndex);
  const compactor = new Compactor(wiring, () => upkeep.status());
  defer(() => member.stop());
  metrics.gauge({
    name: 'etcd.resident_bytes',
    help: "Resident bytes of this server's etcd member",
    read: () => member.residentBytes,
  });
  wiring.rpc.handle(CompactionService.method.oldestRevision, async () => ({ revision: wiring.etcd.revisions.oldest }));
  wiring.rpc.handle(ServerService.method.defragment, () => upkeep.defragmentIfWanted().then(() => ({})));
  wiring.rpc.handle(ServerService.method.pledge, async ({ plan }) => {
    if (!plan) throw invalid('a pledge needs a plan');
    await member.founding.pledge(plan);
    return {};
  });
  return {
    roster: new ManagedRoster(wiring, member),
    async status() {
      const status = file.isCommitted ? await upkeep.status().catch(() => undefined) : undefined;
      const position = status && { raftTerm: Number(status.raftTerm), raftIndex: Number(status.raftIndex) };
      return {
        plan: withoutSecret(file.plan),
        running: status !== undefined,
        hasLeader: status && status.leader !== 0n,
        ...position,
        wantsDefragmenting: status && upkeep.wantsDefragmenting(status),
      };
    },
    besideEtcdLeader: () => upkeep.status().then(({ header, leader }) => leader === header?.memberId),
    start(signal) {
      member.start();
      const every = (pauseMs: number, step: () => Promise<void>, failure: string): void =>
        void repeat(pauseMs, signal, step, complaint(wiring.log, 'debug', failure));
      every(ALARM_CHECK_MS, () => upkeep.clearAlarm(), "the etcd member's status cannot be read");
      every(PADDING_MS, () => padding.step(), "etcd's Raft log could not be padded");
      every(COMPACTION_MS, () => compactor.step(), "etcd's history could not be compacted early");
    },
    setLeaving: (leaving) => member.setLeaving(leaving).then(() => file.isCommitted),
  };
}

export async function externalFlavour(
  config: ExternalConfig,
  wiring: Wiring,
  fail: (error: PraetorError) => void,
): Promise<Flavour> {
  const check = new ExternalCheck(config, await externalAddress(config), wiring.log);
  await check.step();
  const rendezvous = new Rendezvous(wiring, config.prefix);
  return {
    roster: new ExternalRoster(wiring),
    status: async () => ({ running: true }),
    start(signal) {
      const warn = complaint(wiring.log, 'warn', 'etcd, or a server that it lists, cannot be reached');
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

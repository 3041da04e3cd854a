import type { MessageInitShape } from '@bufbuild/protobuf';
import { ServerService, type StatusResponseSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { invalid } from '../lib/errors.js';
import { complaint, repeat } from '../lib/repeat.js';
import type { DataDirectory } from '../storage/data-directory.js';
import type { ExternalConfig, ManagedConfig } from './config.js';
import { findEtcd } from './etcd-process.js';
import { ExternalRoster, Rendezvous } from './external.js';
import { ManagedMember } from './managed-member.js';
import { ManagedRoster } from './managed-roster.js';
import { PlanFile, withoutSecret } from './plan-file.js';
import type { Roster } from './roster.js';
import { Upkeep } from './upkeep.js';
import type { Wiring } from './wiring.js';

const ALARM_CHECK_MS = 2000;
const RENDEZVOUS_MS = 1000;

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
): Promise<Flavour> {
  const file = await PlanFile.read(directory);
  const member = new ManagedMember({ ...config, binary: findEtcd(config.binary) }, file, wiring);
  const upkeep = new Upkeep(wiring, config);
  defer(() => member.stop());
  wiring.rpc.handle(ServerService.method.defragment, () => upkeep.defragment().then(() => ({})));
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
      void repeat(
        ALARM_CHECK_MS,
        signal,
        () => upkeep.clearAlarm(),
        complaint(wiring.log, 'debug', "the etcd member's status cannot be read"),
      );
    },
    setLeaving: (leaving) => member.setLeaving(leaving).then(() => file.isCommitted),
  };
}

export function externalFlavour(config: ExternalConfig, wiring: Wiring): Flavour {
  const rendezvous = new Rendezvous(wiring, config.prefix);
  return {
    roster: new ExternalRoster(wiring),
    status: async () => ({ running: true }),
    start: (signal) =>
      void repeat(
        RENDEZVOUS_MS,
        signal,
        () => rendezvous.step(),
        complaint(wiring.log, 'warn', 'etcd, or a server that it lists, cannot be reached'),
      ),
    setLeaving: async () => false,
  };
}

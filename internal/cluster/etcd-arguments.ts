import { type Plan, Plan_Step } from '../../gen/praetor/cluster/v1/server_pb.js';
import { ETCD_CLIENT_SOCKET, ETCD_PEER_SOCKET, socketTo } from '../rpc/run-directory.js';
import { PREFERRED_LIMITS } from '../storage/etcd/limits.js';
import type { MemberConfig } from './config.js';
import type { EtcdDependencies } from './dependencies.js';
import { type EtcdVersion, isAtLeast } from './etcd-version.js';

/** etcd trims its in-memory Raft log only when it takes a snapshot, which it does after this many entries. */
const SNAPSHOT_ENTRIES = 500;
/** It then keeps this many for slow followers. One that is further behind is sent the whole database. */
const CATCH_UP_ENTRIES = 1000;
/** The same number in the versions that have no flag for it. */
const FIXED_CATCH_UP_ENTRIES = 5000;

/** The command line of the member that this plan describes. */
export function etcdArguments(
  plan: Plan,
  config: MemberConfig,
  { id, electionMs }: EtcdDependencies,
  dataPath: string,
): string[] {
  const catchUpFlag = catchUpFlagOf(config.version);
  const flags = {
    name: id,
    'data-dir': dataPath,
    'listen-client-urls': `unix://${ETCD_CLIENT_SOCKET}`,
    'advertise-client-urls': `unix://${ETCD_CLIENT_SOCKET}`,
    'listen-peer-urls': `unix://${ETCD_PEER_SOCKET}`,
    'initial-advertise-peer-urls': peerUrlOf(id),
    'initial-cluster': plan.servers.map((server) => `${server}=${peerUrlOf(server)}`).join(','),
    'initial-cluster-token': plan.cluster,
    'initial-cluster-state': plan.step === Plan_Step.FOUND ? 'new' : 'existing',
    'force-new-cluster': plan.step === Plan_Step.RECOVER,
    'election-timeout': electionMs,
    // The longest that etcd allows. Heartbeats are most of what an idle member does.
    'heartbeat-interval': electionMs / 5,
    'pre-vote': true,
    // etcd's own check would refuse to replace a dead member. The leader checks that a quorum remains before each
    // change.
    'strict-reconfig-check': false,
    'max-txn-ops': PREFERRED_LIMITS.operations,
    'max-request-bytes': 2 * PREFERRED_LIMITS.bytes,
    'quota-backend-bytes': config.quotaBytes,
    'auto-compaction-mode': 'periodic',
    'auto-compaction-retention': `${config.historyMs}ms`,
    'snapshot-count': plan.step === Plan_Step.RECOVER ? 1 : SNAPSHOT_ENTRIES,
    ...(catchUpFlag && { [catchUpFlag]: CATCH_UP_ENTRIES }),
    'enable-grpc-gateway': false,
    logger: 'zap',
    'log-level': 'warn',
  };
  return Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
}

/** The most Raft entries that a member started with `etcdArguments` holds in memory. */
export function retainedEntries(version: EtcdVersion): number {
  return SNAPSHOT_ENTRIES + (catchUpFlagOf(version) ? CATCH_UP_ENTRIES : FIXED_CATCH_UP_ENTRIES);
}

/** 3.6 renamed the flag, and 3.7 removed its former name. */
function catchUpFlagOf(version: EtcdVersion): string | undefined {
  if (isAtLeast(version, [3, 6, 0])) return 'snapshot-catchup-entries';
  return isAtLeast(version, [3, 5, 14]) ? 'experimental-snapshot-catchup-entries' : undefined;
}

export function peerUrlOf(id: string): string {
  return `unix://${socketTo(id, 'raft')}`;
}

/** The inverse of `peerUrlOf`. Empty for any other URL. */
export function idInPeerUrl(url: string): string {
  return /^unix:\/\/(.*):0$/.exec(url)?.[1] ?? '';
}

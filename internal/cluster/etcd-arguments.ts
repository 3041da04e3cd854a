import { type Plan, Plan_Step } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PREFERRED_LIMITS } from '../storage/raft/limits.js';
import type { ManagedConfig } from './config.js';
import { ETCD_CLIENT_SOCKET, ETCD_PEER_SOCKET, socketTo } from './run-directory.js';
import type { Wiring } from './wiring.js';

/** The command line of the member that this plan describes. */
export function etcdArguments(
  plan: Plan,
  config: ManagedConfig,
  { id, electionMs }: Wiring,
  dataPath: string,
): string[] {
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
    'heartbeat-interval': electionMs / 10,
    'pre-vote': true,
    // etcd's own check would refuse to replace a dead member. The roster makes sure that a quorum stays.
    'strict-reconfig-check': false,
    'max-txn-ops': PREFERRED_LIMITS.operations,
    'max-request-bytes': 2 * PREFERRED_LIMITS.bytes,
    'quota-backend-bytes': config.quotaBytes,
    'auto-compaction-mode': 'periodic',
    'auto-compaction-retention': `${config.historyMs}ms`,
    // etcd keeps this many entries in memory, and each is a whole batch.
    'snapshot-count': plan.step === Plan_Step.RECOVER ? 1 : 5000,
    'enable-grpc-gateway': false,
    logger: 'zap',
    'log-level': 'warn',
  };
  return Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
}

export function peerUrlOf(id: string): string {
  return `unix://${socketTo(id, 'raft')}`;
}

/** The inverse of `peerUrlOf`. Empty for any other URL. */
export function idInPeerUrl(url: string): string {
  return /^unix:\/\/(.*):0$/.exec(url)?.[1] ?? '';
}

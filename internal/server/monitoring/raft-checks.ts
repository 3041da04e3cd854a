// The gauges and checks of leadership, of the quorum, and of how well the followers keep up.
import type { PeerHealth } from '../../../gen/praetor/operator/v1/operator_pb.js';
import type { Cluster } from '../../cluster/cluster.js';
import { askStatuses, quorumOf } from '../../cluster/raft-configuration.js';
import { counted, roughDuration } from '../../lib/text/amounts.js';
import { healthSummary } from '../../modules/operator/index.js';
import { leaderCheck } from '../../monitoring/leader-check.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import type { MonitoredServer } from './dependencies.js';

const LAG_MS = 5000;
const STATUS_MS = 4000;
/** Until then, a server that has yet to see a leader may only be waiting for its own etcd member to start. */
const STARTING_MS = 15_000;

export function raftChecks(server: MonitoredServer): Check[] {
  const { metrics, cluster, platform } = server;
  const { storage } = platform;
  metrics.gauge('server.isLeader', () => Number(storage.leaderStatus().leading));
  metrics.gauge('raft.has_leader', () => Number(storage.leaderStatus().leaderKnown));
  metrics.counterFrom('raft.state.candidate', () => cluster.value?.backend.campaigns ?? 0);
  const terms = metrics.counter('raft.state.leader');
  const countTerm = (): unknown => storage.leaderStatus().leading && terms.add();
  storage.onLeadershipChange(countTerm);
  countTerm();
  const health = followHealth(server);
  const leader = leaderCheck(() =>
    storage.leaderStatus().leaderKnown
      ? undefined
      : cluster.value?.backend.problem || 'none is elected, or this server is behind',
  );
  cluster.follow((joined) => {
    if (joined)
      server.monitoring.problems.add(quorumCheck(server, joined), spareCheck(health, joined), lagCheck(health));
  });
  return [leader];
}

/** Autopilot's view of the servers, which only the leader has. */
type Health = () => readonly PeerHealth[] | undefined;

function followHealth({ metrics, monitoring, consensus, platform: { storage } }: MonitoredServer): Health {
  let last: readonly PeerHealth[] | undefined;
  const health: Health = () => (storage.leaderStatus().leading ? last : undefined);
  const lastContact = metrics.timer('raft.leader.lastContact');
  let isAsking = false;
  const ask = async (): Promise<void> => {
    isAsking = true;
    last = storage.leaderStatus().leading ? await consensus.health().catch(() => undefined) : undefined;
    isAsking = false;
    for (const follower of followersIn(last)) lastContact.add(lagOf(follower));
  };
  monitoring.onTick(() => isAsking || void ask());
  const summary = (): ReturnType<typeof healthSummary> | undefined => {
    const servers = health();
    return servers && healthSummary(servers, consensus);
  };
  metrics.gauge('autopilot.healthy', () => summary() && Number(summary()?.Healthy));
  metrics.gauge('autopilot.failure_tolerance', () => summary()?.FailureTolerance);
  const byFollower = (figure: (follower: PeerHealth) => number) => () =>
    followersIn(health()).map((each) => ({ labels: { server: nameOf(each) }, value: figure(each) }));
  metrics.gauges('raft.follower.lag', byFollower(lagOf));
  metrics.gauges(
    'raft.follower.lag_entries',
    byFollower(({ lastIndex }) =>
      Math.max(0, (health()?.find(({ peer }) => peer?.leader)?.lastIndex ?? 0) - lastIndex),
    ),
  );
  return health;
}

/** A failed server has a problem of its own, and does not count as lagging too. */
function followersIn(servers: readonly PeerHealth[] = []): PeerHealth[] {
  return servers.filter(({ peer, gossip }) => !peer?.leader && gossip === 'alive');
}

/** A follower that does not answer has been behind for as long as it has been unhealthy. */
function lagOf({ lastContactMs, stableSince }: PeerHealth): number {
  return Math.max(0, lastContactMs ?? Date.now() - stableSince);
}

function nameOf({ peer }: PeerHealth): string {
  return peer?.name ?? '';
}

function lagCheck(health: Health): Check {
  return {
    name: 'follower-lag',
    clearsAfterMs: LAG_MS,
    find: () =>
      health() &&
      followersIn(health())
        .filter((follower) => lagOf(follower) > LAG_MS)
        .map((follower) => ({
          subject: nameOf(follower),
          severity: 'warning',
          summary: `the follower ${nameOf(follower)} is ${roughDuration(lagOf(follower))} behind the leader`,
          advice:
            "Check that server's disk, its processor and its network. Its stale reads are as old, and its other reads wait or fail",
        })),
    over: (name) =>
      followersIn(health()).some((each) => nameOf(each) === name)
        ? `the follower ${name} has caught up`
        : `${name}, which lagged, is no longer a live follower`,
  };
}

function spareCheck(health: Health, { etcdMember }: Cluster): Check {
  return {
    name: 'spare-servers',
    afterMs: 5000,
    clearsAfterMs: 2000,
    find() {
      const servers = health();
      if (!servers) return undefined;
      // Autopilot's own limit on lag is so tight that a busy follower would often count as lost.
      const working = servers.filter(
        (each) => each.peer?.voter && each.gossip === 'alive' && lagOf(each) <= LAG_MS,
      ).length;
      const needed = etcdMember ? quorumOf(servers.filter(({ peer }) => peer?.voter).length) : 1;
      if (working > needed) return [];
      return [
        {
          subject: 'servers',
          severity: 'warning',
          summary: `the cluster has no server to spare: it needs ${needed}, and has ${counted(working, 'working server')}`,
          advice: 'Bring back the servers that are missing, or add one. Until then, do not restart any other',
        },
      ];
    },
    over: () => 'the cluster has a server to spare again',
  };
}

function quorumCheck(
  { consensus, monitoring, platform: { storage } }: MonitoredServer,
  { etcdMember, book, rpc }: Cluster,
): Check {
  // A member that has no quorum may not list the voters, so they are noted in good times.
  let voters: readonly { readonly id: string; readonly name: string }[] = [];
  let readAt = Number.NEGATIVE_INFINITY;
  const readVoters = async (): Promise<void> => {
    readAt = performance.now();
    const peers = await consensus.peers(true).catch(() => []);
    if (peers.length > 0) voters = peers.filter(({ voter }) => voter);
  };
  monitoring.onTick(() => {
    const pauseMs = voters.length > 0 && storage.leaderStatus().leaderKnown ? 60_000 : 3000;
    if (etcdMember && performance.now() - readAt > pauseMs) void readVoters();
  });
  let findings: Finding[] = [];
  let startingUntil = performance.now() + STARTING_MS;
  return {
    name: 'quorum',
    async find() {
      if (storage.leaderStatus().leaderKnown) startingUntil = 0;
      if (!etcdMember || storage.leaderStatus().leaderKnown || performance.now() < startingUntil) {
        findings = [];
        return findings;
      }
      // A server that has restarted during the outage knows the others only from gossip.
      const expected =
        voters.length > 0
          ? voters
          : book.all().filter(({ tags, status }) => tags.cluster && (status === 'alive' || status === 'failed'));
      // A server whose etcd member hangs still gossips, so each is asked about its member.
      const statuses = await askStatuses({ rpc, electionMs: STATUS_MS }, expected);
      const missing = expected.filter(({ id }) => !statuses.get(id)?.running);
      const needed = quorumOf(expected.length);
      if (expected.length > 0 && expected.length - missing.length < needed)
        findings = [
          {
            subject: 'servers',
            severity: 'error',
            summary: `the quorum is lost: ${needed} of ${expected.length} servers are needed, and there is no answer from ${missing.map(({ name }) => name).join(' or ')}, or from their etcd`,
            advice: 'Start those servers again. Only if they are gone for good, use "praetor operator raft recover"',
          },
        ];
      // Servers that are back have no quorum yet, so the finding stays until there is a leader.
      return findings;
    },
    afterMs: 2000,
    over: () => 'the cluster has a quorum again',
  };
}

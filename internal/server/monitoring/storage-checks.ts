// The checks of a server's quotas, and of how fast it can store a write.
import { percent, roughDuration } from '../../lib/text/amounts.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import { megabytes, QUOTA_ADVICE } from '../../storage/quota.js';
import type { MonitoredServer } from './dependencies.js';

const WARNING_SHARE = 0.8;
/** Below the warning, so that a size which stays near that is not reported again and again. */
const ALL_CLEAR_SHARE = 0.75;
/** Writes are refused a little before the size reaches the quota. */
const FULL_SHARE = 0.99;
/** etcd asks for a disk that syncs in 10 ms. At this speed heartbeats come late, and writes queue up. */
const SLOW_SYNC_MS = 200;

export function storageChecks(server: MonitoredServer): Check[] {
  const { store, quota } = server.platform.storage;
  const etcdAdvice = 'Raise storage.etcd.quota_bytes, and restart the servers one at a time';
  server.cluster.follow((joined) => {
    const member = joined?.etcdMember;
    if (member)
      server.monitoring.problems.add(
        quotaCheck("etcd's database", () => [member.usedBytes ?? 0, member.quotaBytes], etcdAdvice),
      );
  });
  return [quotaCheck('the state', () => [store.state.bytes, quota.bytes], QUOTA_ADVICE), slowDiskCheck(server)];
}

function quotaCheck(subject: string, measure: () => [bytes: number, quota: number], advice: string): Check {
  let isNear = false;
  return {
    name: 'quota',
    find() {
      const [bytes, quota] = measure();
      isNear = bytes >= quota * (isNear ? ALL_CLEAR_SHARE : WARNING_SHARE);
      if (!isNear) return [];
      const summary = `${subject} is at ${percent(bytes / quota)} of its quota of ${megabytes(quota)}, past which it cannot grow`;
      return [{ subject, severity: bytes >= quota * FULL_SHARE ? 'error' : 'warning', summary, advice }];
    },
    over: () => `${subject} is well within its quota again`,
  };
}

function slowDiskCheck(server: MonitoredServer): Check {
  let findings: Finding[] = [];
  return {
    name: 'slow-disk',
    clearsAfterMs: 15_000,
    find() {
      // A sync that never ends is not measured. So a slow disk stays one for as long as the server is out of touch.
      const found = slowness(server);
      if (found.length > 0 || server.platform.storage.leaderStatus().leaderKnown) findings = found;
      return findings;
    },
    over: () => 'no write has been slow to reach the disk lately',
  };
}

function slowness({ cluster: { value: cluster }, metrics }: MonitoredServer): Finding[] {
  if (cluster?.etcdMember?.isHanging)
    return [
      {
        severity: 'error',
        summary: 'the etcd member hangs',
        advice: "Check the data directory's disk, and the kernel's log. Then restart this server",
      },
    ];
  // Without a member, only commits show it. The fastest one counts, since a large batch is slow on any disk.
  const commits = metrics.timer('raft.commitTime').lastInterval;
  const ms = cluster?.etcdMember ? cluster.etcdMember.syncMs : commits && commits.count > 1 ? commits.min : undefined;
  if (ms === undefined || ms < SLOW_SYNC_MS) return [];
  const isOwnDisk = !cluster || cluster.etcdMember !== undefined;
  return [
    {
      severity: 'warning',
      summary: isOwnDisk
        ? `the disk is slow: it takes ${roughDuration(ms)} to sync a write`
        : `the external store is slow: it takes ${roughDuration(ms)} to commit a write`,
      advice: isOwnDisk
        ? 'Look for other programs that use the disk, and for a limit on its operations. Move the data directory to a faster one'
        : "Check that store's disks, and the network between it and this server",
    },
  ];
}

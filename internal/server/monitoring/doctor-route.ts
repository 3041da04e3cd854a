import { create } from '@bufbuild/protobuf';
import {
  MonitoringService,
  ReportRequestSchema,
  ReportResponseSchema,
} from '../../../gen/praetor/monitoring/v1/monitoring_pb.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import type { Route } from '../../gateway/route.js';
import { statusOf } from '../../gossip/gossip.js';
import { shared } from '../../lib/async/serial.js';
import { lastScheduledSnapshot } from '../../modules/snapshot-schedule/index.js';
import { problemsJson } from '../../monitoring/problem-json.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { MonitoredServer } from './dependencies.js';
import { diagnose } from './diagnosis.js';
import { gathering } from './gather.js';

/** `snapshotSavedAt` gives the time at which this server last sent a whole snapshot, or 0. */
export function doctorRoute(server: MonitoredServer, snapshotSavedAt: () => number): Route {
  const { clock, config, monitoring, platform, pools, cluster } = server;
  const startedAt = clock.now().getTime();
  const gather = gathering(server, MonitoringService.method.report, () =>
    create(ReportResponseSchema, {
      problems: monitoring.problems.problems(),
      time: clock.now().getTime(),
      startedAt,
      snapshotSavedAt: snapshotSavedAt(),
      isLeader: platform.storage.leaderStatus().leading,
      hasLeader: platform.storage.leaderStatus().leaderKnown,
    }),
  );
  // No limit counts this route, so callers share a round of questions.
  const gatherReports = shared(() => gather(create(ReportRequestSchema)));
  return defineCoreRoute({
    method: 'GET',
    path: '/v1/operator/doctor',
    summary: 'What is wrong with the servers, and what to do about it. It needs no leader',
    requires: { kind: 'operator', access: 'read' },
    rateLimitClass: false,
    isNeverShed: true,
    async handle() {
      const reports = await gatherReports();
      const members = pools.lan.pool.claims().filter((member) => statusOf(member) === 'alive');
      const problems = diagnose({
        reports,
        members: members.map(({ name, tags }) => ({ name, isServer: tags.role === 'consul', build: tags.build ?? '' })),
        now: clock.now().getTime(),
        lastScheduledSnapshot: lastScheduledSnapshot(platform.view(SYSTEM_CALL)),
        snapshotIntervalMs: config.snapshots?.intervalMs,
        store: cluster.value?.etcdMember ? undefined : cluster.value?.log.name,
        isSingleServer: !cluster.value,
      });
      return {
        json: {
          Datacenter: config.datacenter,
          Healthy: problems.every(({ severity }) => severity === 'notice'),
          Servers: reports.map(({ name, answer }) => ({
            Name: name,
            Examined: answer !== undefined,
            Leader: answer?.isLeader === true,
          })),
          Problems: problemsJson(problems),
        },
      };
    },
  });
}

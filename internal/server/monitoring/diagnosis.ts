// Turns the servers' reports into the cluster's problems, and adds those that no one server can see.
import type { Problem, ReportResponse } from '../../../gen/praetor/monitoring/v1/monitoring_pb.js';
import { shortened } from '../../lib/errors.js';
import { counted, roughDuration } from '../../lib/text/amounts.js';
import { type CheckName, type Finding, problemOf } from '../../monitoring/problems.js';
import type { Gathered } from './gather.js';

/** Beyond this, tokens and certificates begin or end at visibly different times on different servers. */
const SKEW_MS = 1000;
/** A daily backup, with an hour to spare. */
const UNSCHEDULED_BACKUP_MS = 25 * 3_600_000;
const SNAPSHOT_MARGIN_MS = 60_000;

/** Times are in milliseconds since 1970. */
export interface Evidence {
  /** The first is that of the server which asked. */
  readonly reports: readonly Gathered<ReportResponse>[];
  /** The live members of the LAN pool. */
  readonly members: readonly { readonly name: string; readonly isServer: boolean; readonly build: string }[];
  readonly now: number;
  readonly lastScheduledSnapshot: number;
  readonly snapshotIntervalMs: number | undefined;
  readonly isSingleServer: boolean;
  /** The name of the store, if that is outside the servers. */
  readonly store?: string | undefined;
}

export function diagnose(evidence: Evidence): Problem[] {
  const { reports } = evidence;
  const found = (check: CheckName, findings: readonly Finding[]): Problem[] =>
    findings.map((finding) => problemOf(check, finding, ''));
  const all = [
    ...reports.flatMap(({ answer }) => answer?.problems ?? []),
    ...found('leader', missingLeader(evidence)),
    ...found('failed-server', silentServers(evidence)),
    ...found('spare-servers', evidence.isSingleServer ? [SINGLE_SERVER] : []),
    ...found('clock', clockSkews(evidence)),
    ...found('version', mixedVersions(evidence)),
    ...found('backup', backupAge(evidence)),
  ];
  const keyOf = ({ check, subject, node }: Problem): string => JSON.stringify([check, subject, subject ? '' : node]);
  const first = new Map(all.toReversed().map((problem) => [keyOf(problem), problem]));
  return all.filter((problem) => first.get(keyOf(problem)) === problem);
}

const SINGLE_SERVER: Finding = {
  subject: 'servers',
  severity: 'notice',
  summary: 'this is a single server, so nothing is served while it is down',
  advice: 'Run three servers if you need high availability',
};

/** A server that has just started keeps quiet about this for a while. */
function missingLeader({ reports, store }: Evidence): Finding[] {
  const isKnown = reports.some(
    ({ answer, isTooOld }) => isTooOld || answer?.hasLeader || answer?.problems.some(({ check }) => check === 'leader'),
  );
  const advice = `An election may be under way: try again. If this lasts, check that ${store ?? 'a majority of the servers'} is running`;
  return isKnown
    ? []
    : [{ subject: 'servers', severity: 'error', summary: 'no server is in touch with a leader', advice }];
}

function silentServers({ reports }: Evidence): Finding[] {
  return reports
    .filter(({ answer, isTooOld }) => !answer && !isTooOld)
    .map(({ name, error }) => ({
      subject: name,
      severity: 'warning',
      summary: `the server ${name} could not be examined (${error})`,
      advice: 'Check that it is running, and that the other servers can reach its server port',
    }));
}

function clockSkews({ reports }: Evidence): Finding[] {
  return reports.flatMap(({ name, answer, askedAt, answeredAt }): Finding[] => {
    // It read its clock at some time between the question and the answer, so only what lies outside those counts.
    const [ahead, behind] = answer ? [answer.time - answeredAt, askedAt - answer.time] : [0, 0];
    if (Math.max(ahead, behind) <= SKEW_MS) return [];
    const skew = ahead > 0 ? `${roughDuration(ahead)} ahead of` : `${roughDuration(behind)} behind`;
    return [
      {
        subject: name,
        severity: 'warning',
        summary: `the clock of ${name} is ${skew} that of ${reports[0]?.name}`,
        advice: 'Have every server set its clock by NTP. Otherwise keys, tokens and certificates expire early or late',
      },
    ];
  });
}

function mixedVersions({ members }: Evidence): Finding[] {
  const servers = members.filter(({ isServer }) => isServer);
  const builds = [...new Set(servers.map(({ build }) => build))];
  const runners = (build: string): string =>
    `${servers.flatMap((server) => (server.build === build ? server.name : [])).join(', ')}: ${describeBuild(build)}`;
  const others = members.filter(({ build }) => !builds.includes(build));
  const amongServers: Finding = {
    subject: 'servers',
    severity: 'warning',
    summary: `the servers run different versions (${builds.map(runners).join('; ')})`,
    advice: 'Finish the upgrade',
  };
  const amongClients: Finding = {
    subject: 'client agents',
    severity: 'notice',
    summary: `the servers' version differs from that of ${counted(others.length, 'client agent')}, such as ${others[0]?.name}`,
    advice: 'Upgrade the client agents after the servers. "praetor members" lists their versions',
  };
  return [...(builds.length > 1 ? [amongServers] : []), ...(others.length > 0 ? [amongClients] : [])];
}

/** "1.16.0+praetor.0.2.0:1a2b3c4d" gives "0.2.0, commit 1a2b3c4d". */
function describeBuild(build: string): string {
  return shortened(build.replace(/^.*\+praetor\./, '').replace(':', ', commit '), 60);
}

function backupAge({ reports, now, lastScheduledSnapshot, snapshotIntervalMs, store }: Evidence): Finding[] {
  // Its backups are the database's, which no server can see.
  if (store === 'PostgreSQL' && !snapshotIntervalMs) return [];
  const answers = reports.flatMap(({ answer }) => answer ?? []);
  const last = Math.max(lastScheduledSnapshot, ...answers.map(({ snapshotSavedAt }) => snapshotSavedAt));
  const allowedMs = snapshotIntervalMs ? 2 * snapshotIntervalMs + SNAPSHOT_MARGIN_MS : UNSCHEDULED_BACKUP_MS;
  if (now - last <= allowedMs) return [];
  // A server forgets the snapshots that it has sent when it restarts. So without a schedule, it is certain that none
  // was saved only once all servers have run for long enough.
  const hasRunLong = reports.every(({ answer }) => answer && now - answer.startedAt > allowedMs);
  return [
    {
      subject: 'snapshots',
      severity: hasRunLong || (snapshotIntervalMs && last > 0) ? 'warning' : 'notice',
      summary: last > 0 ? `the last known backup is ${roughDuration(now - last)} old` : 'no backup is known',
      advice: snapshotIntervalMs
        ? "The scheduled snapshots are not being taken: see the leader's log"
        : 'Run "praetor snapshot save" every day, or set snapshots.interval',
    },
  ];
}

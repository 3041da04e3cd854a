// The leader's checks of the controllers, and of the mesh's certificate authority.
import { timestampMs } from '@bufbuild/protobuf/wkt';
import type { ControllerReport } from '../../../gen/praetor/core/v1/controllers_pb.js';
import { shortened } from '../../lib/errors.js';
import { counted, roughDuration } from '../../lib/text/amounts.js';
import { authorityCertificates } from '../../modules/ca/index.js';
import { Lease } from '../../modules/controllers/index.js';
import { expiryFindings, lastTenthMs, validityOf } from '../../monitoring/expiry.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { View } from '../../resource/contracts.js';
import type { MonitoredServer } from './dependencies.js';

/** A controller retries, and most failures pass by themselves. */
const FAILING_MS = 10_000;

export function moduleChecks({ platform, reports, metrics, clock, config }: MonitoredServer): Check[] {
  const leadersView = (): View | undefined =>
    platform.storage.leaderStatus().leading ? platform.view(SYSTEM_CALL) : undefined;
  const certificates = (): ReturnType<typeof authorityCertificates> => {
    const view = leadersView();
    return view && authorityCertificates(view, config.datacenter === config.primaryDatacenter);
  };
  const leftMs = (pem: string): number => validityOf(pem).to - clock.now().getTime();
  const secondsLeft = (pem: string | undefined): number | undefined =>
    pem ? Math.round(leftMs(pem) / 1000) : undefined;
  metrics.gauge('mesh.active-root-ca.expiry', () => secondsLeft(certificates()?.root));
  metrics.gauge('mesh.active-signing-ca.expiry', () => secondsLeft(certificates()?.signer));
  const expiring = (subject: string, pem: string, advice: string): Finding[] =>
    expiryFindings(subject, leftMs(pem), lastTenthMs(validityOf(pem)), advice);
  return [
    {
      name: 'controller',
      afterMs: FAILING_MS,
      clearsAfterMs: FAILING_MS,
      find: () => [
        ...[...reports.values()].flatMap((report) => failureOf(report())),
        ...remoteFailures(leadersView(), clock.now().getTime()),
      ],
      over: (name) => `the controller ${name} no longer fails here`,
    },
    {
      name: 'certificate',
      reminderMs: 24 * 3_600_000,
      find() {
        if (!leadersView()) return undefined;
        const { root, signer } = certificates() ?? {};
        const renewal = 'Its renewal is failing: see the lines about Vault or the primary datacenter in the log';
        return [
          ...(root
            ? expiring("the mesh's root certificate", root, 'Rotate it with "praetor connect ca set-config"')
            : []),
          ...(signer && signer !== root ? expiring("the mesh's signing certificate", signer, renewal) : []),
        ];
      },
      over: (subject) => `${subject} has been replaced`,
    },
  ];
}

/** The error itself is left to /v1/operator/controllers and the controller's own lines in the log. */
function failureOf({ name, failing }: ControllerReport): Finding[] {
  if (failing === 0) return [];
  return [
    {
      subject: name,
      severity: 'warning',
      summary: `the controller ${shortened(name, 100)} keeps failing, on ${counted(failing, 'resource')}`,
      advice: 'Read its last error in /v1/operator/controllers',
    },
  ];
}

function remoteFailures(view: View | undefined, now: number): Finding[] {
  return (view?.list(Lease, { limit: 1000 }) ?? []).flatMap(
    ({ id: { name }, data: { report, renewed, ttlMs } }): Finding[] => {
      const silentMs = renewed ? now - timestampMs(renewed) : 0;
      if (!report || silentMs <= 2 * ttlMs) return report ? failureOf(report) : [];
      return [
        {
          subject: report.name,
          severity: 'warning',
          summary: `no replica of the remote controller ${shortened(name, 100)} has run for ${roughDuration(silentMs)}`,
          advice: 'Start one. If the controller is no longer wanted, delete its core.v1.Lease',
        },
      ];
    },
  );
}

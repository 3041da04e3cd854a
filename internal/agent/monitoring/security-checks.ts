// The checks of an agent's certificates, and of what it leaves unprotected.
import { expiryFindings, lastTenthMs, validityOf } from '../../monitoring/expiry.js';
import type { Check, Finding } from '../../monitoring/problems.js';
import { exposuresOf } from '../exposure.js';
import type { AgentDependencies } from '../role.js';

/** The keyrings must have been loaded. */
export function securityChecks(deps: AgentDependencies): Check[] {
  const { certificates, metrics, config } = deps;
  let inUse = certificates.inUse();
  certificates.current.changes.subscribe(() => {
    inUse = certificates.inUse();
  });
  const leftMs = (pem: string): number => validityOf(pem).to - Date.now();
  metrics.gauge('agent.tls.cert.expiry', () => {
    const { files, issued } = inUse;
    const own = [...files.values(), ...(issued ? [issued] : [])];
    return own.length > 0 ? Math.round(Math.min(...own.map(leftMs)) / 1000) : undefined;
  });
  const expiring = (subject: string, pem: string, advice: string, warningMs = config.certificateWarningMs): Finding[] =>
    expiryFindings(`${subject} of ${config.node.name}`, leftMs(pem), warningMs, advice);
  return [
    {
      name: 'certificate',
      reminderMs: 3_600_000,
      find() {
        const { files, issued, authorities } = inUse;
        const [authority] = authorities.toSorted((a, b) => leftMs(a) - leftMs(b));
        const renewal = 'Its renewal is failing: see the earlier lines about auto_encrypt';
        return [
          ...[...files].flatMap(([file, pem]) =>
            expiring(`the certificate ${file}`, pem, 'Replace the file, and run "praetor reload"'),
          ),
          ...(issued ? expiring('the auto_encrypt certificate', issued, renewal, lastTenthMs(validityOf(issued))) : []),
          ...(authority
            ? expiring(
                'the certificate authority',
                authority,
                'Trust a new one on every agent, and then replace their certificates',
              )
            : []),
        ];
      },
      over: (subject) => `${subject} has been replaced`,
    },
    {
      name: 'exposure',
      reminderMs: Number.POSITIVE_INFINITY,
      find: () =>
        exposuresOf(deps).map((summary) => ({
          subject: `${config.node.name}: ${summary}`,
          severity: 'warning',
          summary,
          advice: 'Follow the checklist in docs/security.md',
        })),
      over: (subject) => `this no longer holds for ${subject}`,
    },
  ];
}

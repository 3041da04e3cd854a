import type { Problem } from '../../gen/praetor/monitoring/v1/monitoring_pb.js';
import type { Json } from '../lib/json/exact.js';

const SEVERITIES = ['error', 'warning', 'notice'];

/** The worst come first. The summary and the advice become whole sentences. */
export function problemsJson(problems: readonly Problem[]): Json {
  const rank = ({ severity }: Problem): number => SEVERITIES.indexOf(severity);
  return problems
    .toSorted((a, b) => rank(a) - rank(b))
    .map(({ check, subject, severity, node, summary, advice, since }) => ({
      Check: check,
      Subject: subject,
      Severity: severity,
      Node: node,
      Summary: `${summary.charAt(0).toUpperCase()}${summary.slice(1)}.`,
      Advice: `${advice}.`,
      Since: since > 0 ? new Date(since).toISOString() : null,
    }));
}

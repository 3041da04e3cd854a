import { PraetorError, quote } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';

export type EtcdVersion = readonly [major: number, minor: number, patch: number];

export function isAtLeast(version: EtcdVersion, least: EtcdVersion): boolean {
  return (version[0] - least[0] || version[1] - least[1] || version[2] - least[2]) >= 0;
}

/** Parses a version such as "3.5.16", and throws if Praetor must not run on it. `source` names the binary or member. */
export function checkEtcdVersion(text: string, source: string, log: Pick<Logger, 'warn'>): EtcdVersion {
  const refuse = (problem: string): PraetorError => new PraetorError('failed_precondition', `${source} ${problem}`);
  const match = /^(\d+)\.(\d+)\.(\d+)/.exec(text);
  if (!match) throw refuse(`gives its version as ${quote(text)}, which is no version of etcd`);
  const version = [Number(match[1]), Number(match[2]), Number(match[3])] as const;
  if (!isAtLeast(version, [3, 4, 0]))
    throw refuse(`is etcd ${text}, which is too old: use the latest 3.5. Existing data must pass through 3.4 first`);
  if (!isAtLeast(version, [3, 5, 0]))
    log.warn({ etcd: source, version: text }, 'etcd 3.4 is past its end of life: upgrade to the latest 3.5');
  else if (!isAtLeast(version, [3, 5, 3]))
    throw refuse(`is etcd ${text}, and 3.5.0 to 3.5.2 can corrupt data when they crash: upgrade to the latest 3.5`);
  return version;
}

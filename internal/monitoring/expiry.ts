import { X509Certificate } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { roughDuration } from '../lib/text/amounts.js';
import type { Finding } from './problems.js';

/** In milliseconds since 1970. */
export interface Validity {
  readonly from: number;
  readonly to: number;
}

/** The checks read the same few certificates every second. */
const parsed = new LRUCache<string, Validity>({
  max: 256,
  memoMethod(pem) {
    const { validFrom, validTo } = new X509Certificate(pem);
    return { from: Date.parse(validFrom), to: Date.parse(validTo) };
  },
});

/** That of the first certificate in the text. */
export function validityOf(pem: string): Validity {
  return parsed.memo(pem);
}

/** When to report a certificate that is normally replaced long before: in the last tenth of its life. */
export function lastTenthMs({ from, to }: Validity): number {
  return (to - from) / 10;
}

/** `subject` names the certificate, such as "the certificate in /etc/praetor/server.pem". */
export function expiryFindings(subject: string, leftMs: number, warningMs: number, advice: string): Finding[] {
  if (leftMs >= warningMs) return [];
  const when = leftMs > 0 ? `expires in ${roughDuration(leftMs)}` : `has expired, ${roughDuration(-leftMs)} ago`;
  return [{ subject, severity: leftMs > 0 ? 'warning' : 'error', summary: `${subject} ${when}`, advice }];
}

import { X509Certificate } from 'node:crypto';
import { newKeyPair } from '../../lib/tls/key-pair.js';
import { createAuthority, issue } from '../../lib/tls/x509.js';
import type { Plan } from './plan.js';
import type { Secrets } from './secrets.js';

const YEAR_MS = 365 * 24 * 3_600_000;

/** Resolves to the CA's certificate. The servers' lasts two years, and is renewed by any run in the second. */
export async function ensureCertificates(
  secrets: Secrets,
  { caCert, caKey, createsCa, serverCert }: NonNullable<Plan['tls']>,
): Promise<string> {
  const now = new Date();
  if (createsCa) {
    await secrets.ensure(
      caCert.secretName,
      (stored) => Boolean(stored[caCert.secretKey]),
      async () => {
        const { cert, key } = await createAuthority({ commonName: 'Praetor Agent CA', now, lifetimeMs: 10 * YEAR_MS });
        return { [caCert.secretKey]: cert, [caKey.secretKey]: key };
      },
    );
  }
  const cert = await secrets.read(caCert);
  if (!serverCert) return cert;
  const { secretName, dnsNames, addresses } = serverCert;
  const isGood = ({ 'tls.crt': pem }: Readonly<Record<string, string>>): boolean => {
    const stored = pem ? new X509Certificate(pem) : undefined;
    const names = stored?.subjectAltName?.split(', ') ?? [];
    return (
      stored?.verify(new X509Certificate(cert).publicKey) === true &&
      Date.parse(stored.validTo) > now.getTime() + YEAR_MS &&
      dnsNames.every((name) => names.includes(`DNS:${name}`)) &&
      addresses.every((address) => stored.checkIP(address))
    );
  };
  await secrets.ensure(secretName, isGood, async () => {
    const [keys, authority] = [newKeyPair(), { cert, key: await secrets.read(caKey) }];
    const subject = { commonName: dnsNames[0] ?? '', dnsNames, addresses, now, lifetimeMs: 2 * YEAR_MS };
    return { 'tls.crt': await issue(authority, subject, keys), 'tls.key': keys.key };
  });
  return cert;
}

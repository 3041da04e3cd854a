import { X509Certificate } from 'node:crypto';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** The certificates in a text, each in PEM with a final line end. */
export function certificatesInPem(text: string): string[] {
  return (text.match(CERTIFICATE) ?? []).map((block) => new X509Certificate(block).toString());
}

export function isSignedBy(cert: string, issuer: string): boolean {
  return new X509Certificate(cert).verify(new X509Certificate(issuer).publicKey);
}

/** The certificate, followed by those of the candidates that sign it in turn, as far as they go. */
export function chainOf(cert: string, candidates: readonly string[]): string[] {
  const others = candidates.filter((each) => each !== cert);
  const issuer = others.find((each) => new X509Certificate(each).ca && isSignedBy(cert, each));
  return [cert, ...(issuer && !isSignedBy(cert, cert) ? chainOf(issuer, others) : [])];
}

/** In milliseconds since 1970: when a certificate has had this share of its lifetime. */
export function timeAtShare(cert: string, share: number): number {
  const { validFrom, validTo } = new X509Certificate(cert);
  return (1 - share) * Date.parse(validFrom) + share * Date.parse(validTo);
}

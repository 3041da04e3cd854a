// Makes certificates. Its libraries are slow to load, so import it only when it is needed.
import 'reflect-metadata';
import { createPrivateKey, createPublicKey, type KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { AsnConvert } from '@peculiar/asn1-schema';
import * as asn1 from '@peculiar/asn1-x509';
import * as x509 from '@peculiar/x509';
import { invalid } from '../errors.js';
import { type KeyPair, newKeyPair } from './key-pair.js';

/** A certificate is valid from a little before it is made, for the sake of machines whose clocks are behind. */
const BACKDATING_MS = 60_000;
const CURVES: Readonly<Record<string, string>> = { prime256v1: 'P-256', secp384r1: 'P-384', secp521r1: 'P-521' };
const crypto = webcrypto as Parameters<typeof x509.cryptoProvider.set>[0] & object;

/** A certificate with its private key, in PEM. */
export interface Identity {
  readonly cert: string;
  readonly key: string;
}

export interface Subject {
  readonly commonName: string;
  readonly dnsNames?: readonly string[];
  readonly addresses?: readonly string[];
  readonly uris?: readonly string[];
  readonly now: Date;
  readonly lifetimeMs: number;
}

/** Creates a self-signed CA. With `permittedDomains`, its name constraints allow no name outside them. */
export async function createAuthority(
  subject: Subject,
  permittedDomains: readonly string[] = [],
  keys = newKeyPair(),
): Promise<Identity> {
  const extensions = [
    ...authorityExtensions(),
    ...(permittedDomains.length > 0 ? [nameConstraints(permittedDomains)] : []),
  ];
  return { cert: await sign(subject, keys.publicKey, extensions, nameOf(subject), keys.key), key: keys.key };
}

/** Signs another CA's name and key with this CA. Certificates from the other CA then chain to either root. */
export function crossSign(
  authority: Identity,
  other: string,
  validity: Pick<Subject, 'now' | 'lifetimeMs'>,
): Promise<string> {
  const issuer = new x509.X509Certificate(authority.cert);
  const certificate = new x509.X509Certificate(other);
  const keyId = certificate.getExtension(x509.SubjectKeyIdentifierExtension)?.keyId;
  const subject = { ...validity, commonName: '', as: { name: certificate.subjectName, keyId } };
  const extensions = [...authorityExtensions(), ...issuerExtensions(issuer)];
  return sign(subject, certificate.publicKey.toString('pem'), extensions, issuer.subjectName, authority.key);
}

function authorityExtensions(): x509.Extension[] {
  const { digitalSignature, keyCertSign, cRLSign } = x509.KeyUsageFlags;
  return [
    new x509.BasicConstraintsExtension(true, undefined, true),
    new x509.KeyUsagesExtension(digitalSignature | keyCertSign | cRLSign, true),
  ];
}

function issuerExtensions(issuer: x509.X509Certificate): x509.Extension[] {
  const keyId = issuer.getExtension(x509.SubjectKeyIdentifierExtension)?.keyId;
  return keyId ? [new x509.AuthorityKeyIdentifierExtension(keyId)] : [];
}

/** A certificate's subject key identifier, in hexadecimal. */
export function keyIdOf(cert: string): string {
  return new x509.X509Certificate(cert).getExtension(x509.SubjectKeyIdentifierExtension)?.keyId ?? '';
}

/** Issues a certificate for both TLS servers and clients or, with `isForCallers`, for clients only. */
export function issue(
  authority: Identity,
  subject: Subject,
  { publicKey }: Pick<KeyPair, 'publicKey'>,
  isForCallers = false,
): Promise<string> {
  const issuer = new x509.X509Certificate(authority.cert);
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const extensions = [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature | x509.KeyUsageFlags.keyEncipherment, true),
    new x509.ExtendedKeyUsageExtension(isForCallers ? [clientAuth] : [serverAuth, clientAuth]),
    ...issuerExtensions(issuer),
  ];
  return sign(subject, publicKey, extensions, issuer.subjectName, authority.key);
}

async function sign(
  subject: Subject & { readonly as?: { name: x509.Name; keyId: string | undefined } },
  publicKeyPem: string,
  extensions: readonly x509.Extension[],
  issuer: x509.Name,
  signerPem: string,
): Promise<string> {
  const { dnsNames = [], addresses = [], uris = [], now, lifetimeMs } = subject;
  const publicKey = new x509.PublicKey(createPublicKey(publicKeyPem).export({ type: 'spki', format: 'der' }));
  const names = [
    ...dnsNames.map((value) => ({ type: 'dns' as const, value })),
    ...addresses.map((value) => ({ type: 'ip' as const, value })),
    ...uris.map((value) => ({ type: 'url' as const, value })),
  ];
  const { algorithm, privateKey } = await signingKeyOf(signerPem);
  const certificate = await x509.X509CertificateGenerator.create(
    {
      serialNumber: `01${randomBytes(15).toString('hex')}`,
      subject: subject.as?.name ?? nameOf(subject),
      issuer,
      notBefore: new Date(now.getTime() - BACKDATING_MS),
      notAfter: new Date(now.getTime() + lifetimeMs),
      publicKey,
      signingAlgorithm: algorithm,
      signingKey: privateKey,
      extensions: [
        ...extensions,
        subject.as?.keyId
          ? new x509.SubjectKeyIdentifierExtension(subject.as.keyId)
          : await x509.SubjectKeyIdentifierExtension.create(publicKey, false, crypto),
        ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
      ],
    },
    crypto,
  );
  return `${certificate.toString('pem')}\n`;
}

/** A certificate signing request for a key. With `named`, it has the subject of that certificate. */
export async function signingRequest(key: string, named?: string): Promise<string> {
  const { algorithm, privateKey } = await signingKeyOf(key);
  const spki = createPublicKey(key).export({ type: 'spki', format: 'der' });
  const publicKey = await webcrypto.subtle.importKey('spki', spki, algorithm, true, ['verify']);
  const name = named ? new x509.X509Certificate(named).subjectName : [];
  const request = { name, keys: { privateKey, publicKey }, signingAlgorithm: algorithm };
  return (await x509.Pkcs10CertificateRequestGenerator.create(request, crypto)).toString('pem');
}

async function signingKeyOf(
  pem: string,
): Promise<{ algorithm: ReturnType<typeof algorithmOf>; privateKey: webcrypto.CryptoKey }> {
  const key = createPrivateKey(pem);
  const [algorithm, pkcs8] = [algorithmOf(key), key.export({ type: 'pkcs8', format: 'der' })];
  return { algorithm, privateKey: await webcrypto.subtle.importKey('pkcs8', pkcs8, algorithm, false, ['sign']) };
}

// The name is built as a structure, because in a string a comma would start another attribute.
function nameOf({ commonName }: Subject): x509.Name {
  return new x509.Name([{ CN: [{ utf8String: commonName }] }]);
}

function algorithmOf({ asymmetricKeyType: type, asymmetricKeyDetails }: KeyObject): {
  name: string;
  hash: string;
  namedCurve?: string;
} {
  const namedCurve = CURVES[asymmetricKeyDetails?.namedCurve ?? ''];
  if (namedCurve) return { name: 'ECDSA', hash: 'SHA-256', namedCurve };
  if (type === 'rsa') return { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' };
  throw invalid("the authority's key must be RSA, or ECDSA on P-256, P-384 or P-521");
}

function nameConstraints(domains: readonly string[]): x509.Extension {
  const subtrees = domains.map((dNSName) => new asn1.GeneralSubtree({ base: new asn1.GeneralName({ dNSName }) }));
  const constraints = new asn1.NameConstraints({ permittedSubtrees: new asn1.GeneralSubtrees(subtrees) });
  return new x509.Extension(asn1.id_ce_nameConstraints, true, AsnConvert.serialize(constraints));
}

// Works out what a change of the CA's settings does to its roots. It may make keys and call Vault, so it runs outside
// any command.
import {
  createPrivateKey,
  createPublicKey,
  generateKeyPair,
  type KeyObject,
  randomUUID,
  X509Certificate,
} from 'node:crypto';
import { promisify } from 'node:util';
import { create } from '@bufbuild/protobuf';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import { PraetorError } from '../../../sdk/authoring.js';
import { invalid, messageOf, orInvalid } from '../../lib/errors.js';
import { chainOf, isSignedBy } from '../../lib/tls/chain.js';
import type { Signers } from './signers.js';
import { withStoredSecrets } from './vault/settings.js';

export interface Present {
  readonly roots: readonly pb.Root[];
  readonly config: pb.Config | undefined;
  readonly datacenter: string;
  readonly now: Date;
  readonly signers: Signers;
}

interface Planning extends Present {
  readonly old: pb.Root | undefined;
  readonly next: pb.Config;
  readonly subject: { commonName: string; uris: string[]; now: Date; lifetimeMs: number };
  readonly trustDomain: string;
}

type Signing = Pick<pb.Root, 'cert' | 'key' | 'vault'>;

/** There is a new root if there was none, or if the provider, the key or the certificate changes. */
export async function plan(change: pb.ConfigChange, present: Present): Promise<pb.Rotation> {
  const { config = create(pb.ConfigSchema), clusterId, vault } = change;
  const { roots, datacenter, now } = present;
  const old = roots.find(({ active }) => active);
  const trustDomain = old?.trustDomain ?? `${clusterId || randomUUID()}.consul`;
  if (clusterId && trustDomain !== `${clusterId}.consul`) throw invalid('ClusterID cannot be changed');
  // Verifiers find an issuer by its name, so no two roots share one.
  const commonName = `Praetor CA ${datacenter} ${randomUUID().slice(0, 8)}`;
  const subject = { commonName, uris: [`spiffe://${trustDomain}`], now, lifetimeMs: config.rootTtlMs };
  const planning = { ...present, old, next: config, subject, trustDomain };
  const signing = await (vault ? inVault(vault, planning) : builtIn(change, planning));
  const rotation = create(pb.RotationSchema, { config, replaces: old?.cert });
  if (!signing) return rotation;
  if (signing.cert === old?.cert) return { ...rotation, root: { ...old, ...signing } };
  const intermediates = old && !change.skipsCrossSigning ? await crossSigned(old, signing.cert, planning) : [];
  return { ...rotation, root: create(pb.RootSchema, { ...signing, trustDomain, active: true, intermediates }) };
}

async function crossSigned(old: pb.Root, cert: string, { roots, signers, subject }: Planning): Promise<string[]> {
  const isTrusted = (link: string): boolean => roots.some((root) => root.cert !== cert && isSignedBy(link, root.cert));
  // Vault's link to an outside root passes through the engine's own certificate, which is not a root.
  const isEngine = (link: string): boolean => !roots.some((root) => publicPem(root.cert) === publicPem(link));
  const isUseful = (link: string): boolean => chainOf(link, old.intermediates.filter(isEngine)).some(isTrusted);
  const links = await signers.crossSign(old, cert, subject).catch((cause: unknown) => {
    if (!old.vault) throw cause;
    const advice = 'Its token needs "sudo" on root/sign-self-issued. Or give ForceWithoutCrossSigning';
    throw new PraetorError('unknown', `Vault's root could not sign the new root: ${messageOf(cause)}. ${advice}`, {
      cause,
    });
  });
  return [...links, ...old.intermediates.filter(isUseful)];
}

/** A new intermediate is made each time, which also proves that the settings work. */
async function inVault(
  given: pb.Vault,
  { old, next, subject, trustDomain, signers, datacenter, now }: Planning,
): Promise<Signing> {
  const pki = signers.pki(withStoredSecrets(given, old?.vault?.settings));
  const root = await pki.establishRoot(next, subject.commonName, trustDomain);
  return { cert: root.chain.at(-1) ?? '', key: '', vault: await pki.createIssuer(next, root, datacenter, now) };
}

/** Undefined if the present root stays. */
async function builtIn(
  { privateKey, rootCert }: pb.ConfigChange,
  { old, config, next, subject, now }: Planning,
): Promise<Signing | undefined> {
  const given = privateKey
    ? orInvalid('PrivateKey is not a private key in PEM', () => createPrivateKey(privateKey))
    : undefined;
  const cert = given && rootCert ? checkedRoot(rootCert, given, now) : undefined;
  const isSame = (own: pb.Root): boolean =>
    given
      ? publicPem(given) === publicPem(own.key) && (!cert || cert === own.cert)
      : next.keyType === config?.keyType && next.keyBits === config.keyBits;
  if (old && !old.vault && isSame(old)) return undefined;

  const { createAuthority, crossSign } = await import('../../lib/tls/x509.js');
  const keyObject = given ?? (await newKey(next));
  const key = String(keyObject.export({ type: 'pkcs8', format: 'pem' }));
  const identity = cert ? { cert, key } : await createAuthority(subject, [], { key, publicKey: publicPem(keyObject) });
  // Test that the root can sign, since the user may have supplied it.
  await crossSign(identity, identity.cert, subject);
  return { ...identity, vault: undefined };
}

// Keys are compared as text: `equals` on two kinds of key leaves an error in OpenSSL, which fails the next call.
function publicPem(key: KeyObject | string): string {
  return String(createPublicKey(key).export({ type: 'spki', format: 'pem' }));
}

function checkedRoot(pem: string, key: KeyObject, now: Date): string {
  const cert = orInvalid('RootCert is not a certificate in PEM', () => new X509Certificate(pem));
  if (!cert.ca || !cert.verify(cert.publicKey)) throw invalid('RootCert must be that of an authority, and self-signed');
  if (!cert.checkPrivateKey(key)) throw invalid('PrivateKey is not that of RootCert');
  if (now < new Date(cert.validFrom) || now > new Date(cert.validTo)) throw invalid('RootCert is not valid at present');
  return cert.toString();
}

async function newKey({ keyType, keyBits }: pb.Config): Promise<KeyObject> {
  const generate = promisify(generateKeyPair);
  const pair =
    keyType === 'rsa' ? generate('rsa', { modulusLength: keyBits }) : generate('ec', { namedCurve: `P-${keyBits}` });
  return (await pair).privateKey;
}

// Creates and rotates roots, and deletes old roots once no unexpired certificate depends on them.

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
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import {
  defineCommand,
  defineController,
  type Logger,
  PraetorError,
  type ReconcileResult,
  requeueAfter,
  requeueAt,
} from '../../../sdk/authoring.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { activeRoot, CONFIG, Config, digest, Root } from './root.js';

export const AGENT_LIFETIME_MS = 72 * 3_600_000;

export const rotate = defineCommand({
  name: 'ca.rotate',
  input: pb.RotationSchema,
  output: EmptySchema,
  run(tx, { root, config, replaces }) {
    if (!tx.caller.system)
      throw new PraetorError('permission_denied', 'Permission denied: only a server changes the roots');
    const active = activeRoot(tx);
    if ((active?.data.cert ?? '') !== replaces)
      throw new PraetorError('aborted', 'the active root has just been changed by another');
    if (active && root) {
      const lifetimes = [AGENT_LIFETIME_MS, config?.leafTtlMs ?? 0, tx.get(Config, CONFIG)?.data.leafTtlMs ?? 0];
      const trustedUntil = tx.now.getTime() + 2 * Math.max(...lifetimes);
      // The old root signs nothing more, so its private key is deleted at once.
      tx.write(Root, { name: active.id.name, data: { ...active.data, key: '', active: false, trustedUntil } });
    }
    if (root) tx.write(Root, { name: digest([root.cert]), data: root });
    if (config) tx.write(Config, { name: CONFIG, data: config });
    return {};
  },
});

export const rootReaper = defineController({
  name: 'ca/reaper',
  for: Root,
  async reconcile({ resource: { id, version, data }, client, clock, log }) {
    if (data.active) return warnOfExpiry(data.cert, clock.now(), log);
    if (data.trustedUntil > clock.now().getTime()) return requeueAt(new Date(data.trustedUntil));
    return await client.delete(Root, { ...id, version });
  },
});

/** Warns daily during the last tenth of the root's lifetime. */
function warnOfExpiry(cert: string, now: Date, log: Logger): ReconcileResult {
  const { validFrom, validTo } = new X509Certificate(cert);
  const due = 0.1 * Date.parse(validFrom) + 0.9 * Date.parse(validTo);
  if (now.getTime() < due) return requeueAt(new Date(due));
  log.warn({ expires: new Date(validTo) }, "the authority's root is near its end: rotate it");
  return requeueAfter(24 * 3_600_000);
}

/**
 * Plans a change of the CA's settings. It creates a new root if there is none, or if the key or certificate changes.
 */
export async function plan(
  { config = create(pb.ConfigSchema), privateKey, rootCert, skipsCrossSigning }: pb.ConfigChange,
  present: { readonly roots: readonly pb.Root[]; readonly config: pb.Config | undefined },
  datacenter: string,
  now: Date,
): Promise<pb.Rotation> {
  const old = present.roots.find(({ active }) => active);
  const given = privateKey
    ? orInvalid('PrivateKey is not a private key in PEM', () => createPrivateKey(privateKey))
    : undefined;
  const cert = given && rootCert ? checkedRoot(rootCert, given, now) : undefined;
  const isSame = given
    ? old && publicPem(given) === publicPem(old.key) && (!cert || cert === old.cert)
    : old && config.keyType === present.config?.keyType && config.keyBits === present.config.keyBits;
  const unchanged = create(pb.RotationSchema, { config, replaces: old?.cert });
  if (isSame) return unchanged;

  const { createAuthority, crossSign } = await import('../../lib/tls/x509.js');
  const keyObject = given ?? (await newKey(config));
  const key = String(keyObject.export({ type: 'pkcs8', format: 'pem' }));
  const publicKey = publicPem(keyObject);
  const trustDomain = old?.trustDomain ?? `${randomUUID()}.consul`;
  // Verifiers find an issuer by its name, so no two roots share one.
  const commonName = `Praetor CA ${datacenter} ${randomUUID().slice(0, 8)}`;
  const subject = { commonName, uris: [`spiffe://${trustDomain}`], now, lifetimeMs: config.rootTtlMs };
  const identity = cert ? { cert, key } : await createAuthority(subject, [], { key, publicKey });
  // Test that the root can sign, since the user may have supplied it.
  await crossSign(identity, identity.cert, subject);
  const isUseful = (each: string): boolean =>
    present.roots.some((root) => root.cert !== identity.cert && isSignedBy(each, root.cert));
  const intermediates =
    old && !skipsCrossSigning
      ? [await crossSign(old, identity.cert, subject), ...old.intermediates.filter(isUseful)]
      : [];
  return { ...unchanged, root: create(pb.RootSchema, { ...identity, trustDomain, active: true, intermediates }) };
}

export function isSignedBy(cert: string, issuer: string): boolean {
  return new X509Certificate(cert).verify(new X509Certificate(issuer).publicKey);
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

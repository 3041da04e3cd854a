// The authority's settings, as /v1 and the agent's configuration give them.

import { createPrivateKey, type KeyObject } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { type Config, type ConfigChange, ConfigChangeSchema } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { type Shape, shape } from '../../../sdk/authoring.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { quotable } from '../../lib/json/loose.js';
import { uint32 } from '../../lib/json/shape.js';
import { isUuid } from '../../lib/text/uuid.js';
import { formatDuration } from '../../lib/time/duration.js';
import { echoed } from '../catalog/index.js';
import { vaultFields, vaultFrom } from './vault/settings.js';

const HOUR = 3_600_000;
const KEY_BITS: Readonly<Record<string, readonly number[]>> = { ec: [256, 384, 521], rsa: [2048, 3072, 4096] };

const CURVE_BITS: Readonly<Record<string, number>> = { prime256v1: 256, secp384r1: 384, secp521r1: 521 };

const { string, duration, integer, object } = shape;
const commonFields = {
  LeafCertTTL: duration,
  RootCertTTL: duration,
  IntermediateCertTTL: duration,
  PrivateKeyType: string,
  PrivateKeyBits: quotable(integer),
  CSRMaxPerSecond: quotable(shape.number),
  CSRMaxConcurrent: quotable(uint32),
  ClusterID: string,
  DisableCrossSigning: shape.boolean,
  // Consul shows it, and has never acted on it.
  RotationPeriod: echoed,
};
const builtInShape = object({ ...commonFields, PrivateKey: string, RootCert: string });
const vaultShape = object({ ...commonFields, ...vaultFields });

export function changeShapeFor(provider: string): Shape<ConfigChange> {
  if (provider === 'consul') return (value, path) => changeFrom(builtInShape(value, path), path);
  if (provider !== 'vault')
    throw invalid(`Praetor has the CA providers "consul" and "vault", and not ${quote(provider)}`);
  return (value, path) => {
    const given = vaultShape(value, path);
    return { ...changeFrom({ ...given, PrivateKey: '', RootCert: '' }, path), vault: vaultFrom(given, path) };
  };
}

function changeFrom(given: ReturnType<typeof builtInShape>, path: string): ConfigChange {
  if (given.ClusterID && !isUuid(given.ClusterID)) throw invalid(`${path}.ClusterID must be a UUID`);
  if (given.DisableCrossSigning)
    throw invalid(`${path}.DisableCrossSigning can only be false: give ForceWithoutCrossSigning with each rotation`);
  const supplied = given.PrivateKey
    ? kindOf(orInvalid(`${path}.PrivateKey is not a private key in PEM`, () => createPrivateKey(given.PrivateKey)))
    : undefined;
  const keyType = supplied?.keyType ?? (given.PrivateKeyType || 'ec');
  const sizes = Object.hasOwn(KEY_BITS, keyType) ? (KEY_BITS[keyType] ?? []) : [];
  const config = {
    leafTtlMs: given.LeafCertTTL || 72 * HOUR,
    rootTtlMs: given.RootCertTTL || 87_600 * HOUR,
    intermediateTtlMs: given.IntermediateCertTTL || 8760 * HOUR,
    keyType,
    keyBits: supplied?.keyBits ?? (given.PrivateKeyBits || sizes[0]),
    leavesPerSecond: Math.max(0, given.CSRMaxPerSecond),
    leavesAtOnce: given.CSRMaxConcurrent,
  };
  if (!sizes.includes(config.keyBits ?? 0))
    throw invalid(`${path}: the key is ec, of 256, 384 or 521 bits, or rsa, of 2048, 3072 or 4096`);
  if (config.leafTtlMs < HOUR || config.leafTtlMs > 8760 * HOUR)
    throw invalid(`${path}.LeafCertTTL must be from 1h to 8760h`);
  if (config.intermediateTtlMs < 3 * config.leafTtlMs || config.rootTtlMs < config.intermediateTtlMs)
    throw invalid(`${path}: IntermediateCertTTL must be at least three times LeafCertTTL, and at most RootCertTTL`);
  if (given.RootCert && !given.PrivateKey) throw invalid(`${path}: a RootCert needs its PrivateKey`);
  return create(ConfigChangeSchema, {
    config,
    privateKey: given.PrivateKey,
    rootCert: given.RootCert,
    clusterId: given.ClusterID.toLowerCase(),
  });
}

export function configJson({
  leafTtlMs,
  rootTtlMs,
  intermediateTtlMs,
  keyType,
  keyBits,
  ...limits
}: Config): JsonObject {
  const text = (ms: number): string => formatDuration(ms).replace(/h0m0s$/, 'h');
  return {
    LeafCertTTL: text(leafTtlMs),
    RootCertTTL: text(rootTtlMs),
    IntermediateCertTTL: text(intermediateTtlMs),
    PrivateKeyType: keyType,
    PrivateKeyBits: keyBits,
    CSRMaxPerSecond: limits.leavesPerSecond || undefined,
    CSRMaxConcurrent: limits.leavesAtOnce || undefined,
  };
}

export function kindOf({ asymmetricKeyType, asymmetricKeyDetails = {} }: KeyObject): {
  keyType: string;
  keyBits: number;
} {
  const { modulusLength, namedCurve = '' } = asymmetricKeyDetails;
  return { keyType: String(asymmetricKeyType), keyBits: modulusLength ?? CURVE_BITS[namedCurve] ?? 0 };
}

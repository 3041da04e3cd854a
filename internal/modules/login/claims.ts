// What jwt and oidc methods share: checking a token, and mapping its claims to an identity.
import type { KeyObject } from 'node:crypto';
import type { JWTPayload, JWTVerifyGetKey } from 'jose';
import { LRUCache } from 'lru-cache';
import { PraetorError, type Shape } from '../../../sdk/authoring.js';
import { invalid, messageOf, quote } from '../../lib/errors.js';
import { isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { type Decoded, shape } from '../../lib/json/shape.js';
import { oneOf } from '../catalog/index.js';
import { type Identity, refused } from './kind.js';
import { certificates, fetchJson, fetchTrusting, httpUrl, providerFault } from './outbound.js';

const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'ES256', 'ES384', 'ES512', 'PS256', 'PS384', 'PS512', 'EdDSA'];
const KEPT = { max: 256, ttl: 10 * 60_000 };
/** An unknown key ID has the keys fetched again, but no more often than this. */
const REFETCH_MS = 1000;

const { string, list, map } = shape;

/** As Consul reads it, one text is a list of one. */
export const strings: Shape<string[]> = (value, path) =>
  typeof value === 'string' ? [value].filter(Boolean) : list(string)(value, path);

const algorithms: Shape<string[]> = (value, path) => {
  const given = strings(value, path);
  for (const each of given) oneOf(path, each, ALGORITHMS);
  return given.length > 0 ? given : ['RS256'];
};

export const claimFields = {
  OIDCDiscoveryURL: httpUrl,
  OIDCDiscoveryCACert: certificates,
  JWTSupportedAlgs: algorithms,
  BoundAudiences: strings,
  ClaimMappings: map(string),
  ListClaimMappings: map(string),
};

type Settings = Decoded<typeof claimFields>;

export interface Provider extends JsonObject {
  readonly issuer: string;
  readonly jwks_uri: string;
}

const providers = new LRUCache<string, Provider>(KEPT);
const keySets = new LRUCache<string, JWTVerifyGetKey>(KEPT);

/** The provider's description of itself. */
export async function discover({
  OIDCDiscoveryURL: base,
  OIDCDiscoveryCACert: authority,
}: Settings): Promise<Provider> {
  const bare = (url: unknown): string => String(url).replace(/\/$/, '');
  const read: Shape<Provider> = (json, path) => {
    if (!isJsonObject(json) || bare(json.issuer) !== bare(base))
      throw invalid('it names another issuer than OIDCDiscoveryURL');
    return { ...json, issuer: String(json.issuer), jwks_uri: httpUrl(json.jwks_uri, `${path}.jwks_uri`) };
  };
  const key = `${base} ${authority}`;
  const known = providers.get(key);
  const provider =
    known ?? (await fetchJson(fetchTrusting(authority), `${bare(base)}/.well-known/openid-configuration`, read));
  if (!URL.canParse(provider.jwks_uri)) throw providerFault(base, 'it has no jwks_uri');
  if (!known) providers.set(key, provider);
  return provider;
}

export async function keysAt(url: string, authority: string): Promise<JWTVerifyGetKey> {
  const { createRemoteJWKSet, customFetch } = await import('jose');
  const key = `${url} ${authority}`;
  const known = keySets.get(key);
  const keys =
    known ??
    createRemoteJWKSet(new URL(url), { [customFetch]: fetchTrusting(authority), cooldownDuration: REFETCH_MS });
  if (!known) keySets.set(key, keys);
  return keys;
}

export interface Expectations {
  readonly keys: readonly (KeyObject | JWTVerifyGetKey)[];
  readonly algorithms: string[];
  readonly issuer: string;
  readonly audiences: string[];
  readonly now: Date;
  readonly toleranceSeconds: number;
}

/** Resolves to the claims of a token that one of the keys signed, and that is as expected. */
export async function verifiedClaims(token: string, expected: Expectations): Promise<JWTPayload> {
  const { errors, jwtVerify } = await import('jose');
  const { algorithms, issuer, audiences, now: currentDate, toleranceSeconds: clockTolerance } = expected;
  const options = {
    algorithms,
    currentDate,
    clockTolerance,
    issuer: issuer || undefined,
    audience: audiences.length > 0 ? audiences : undefined,
  };
  let reason = 'no key of the auth method signed it';
  // If a key set has several matching keys, they are appended to this list.
  const keys = [...expected.keys];
  for (const key of keys) {
    try {
      return (await jwtVerify(token, key as JWTVerifyGetKey, options)).payload;
    } catch (error) {
      if (error instanceof PraetorError) throw error;
      if (error instanceof errors.JWKSMultipleMatchingKeys) for await (const each of error) keys.push(() => each);
      const isOfTheKey = error instanceof errors.JWSSignatureVerificationFailed || !(error instanceof errors.JOSEError);
      if (!isOfTheKey) reason = messageOf(error);
    }
  }
  throw refused(`the token is not valid: ${reason}`);
}

export function blankIdentity(settings: Settings): Identity {
  for (const mappings of [settings.ClaimMappings, settings.ListClaimMappings])
    if (new Set(Object.values(mappings)).size < Object.keys(mappings).length)
      throw invalid('two claims are mapped to one name');
  const blank = <T>(mappings: Record<string, string>, value: T): Record<string, T> =>
    Object.fromEntries(Object.values(mappings).map((name) => [name, value]));
  return { value: blank(settings.ClaimMappings, ''), list: blank(settings.ListClaimMappings, []) };
}

export function identityOf(claims: object, { ClaimMappings, ListClaimMappings }: Settings): Identity {
  const mapped = (
    mappings: Record<string, string>,
    read: (value: unknown, claim: string) => string | string[],
  ): Identity[string] =>
    Object.fromEntries(
      Object.entries(mappings).flatMap(([claim, name]) => {
        const value = claimAt(claims, claim);
        return value === undefined || value === null ? [] : [[name, read(value, claim)]];
      }),
    );
  return {
    value: mapped(ClaimMappings, textOf),
    list: mapped(ListClaimMappings, (value, claim) => [value].flat().map((each) => textOf(each, claim))),
  };
}

/** By its name, or by a JSON pointer. */
function claimAt(claims: object, claim: string): unknown {
  const steps = claim.startsWith('/')
    ? claim
        .split('/')
        .slice(1)
        .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'))
    : [claim];
  const enter = (value: unknown, step: string): unknown =>
    typeof value === 'object' && value && Object.hasOwn(value, step) ? Reflect.get(value, step) : undefined;
  return steps.reduce(enter, claims);
}

function textOf(value: unknown, claim: string): string {
  if (typeof value === 'object') throw refused(`the claim ${quote(claim)} is no text, number or boolean`);
  return String(value).toWellFormed();
}

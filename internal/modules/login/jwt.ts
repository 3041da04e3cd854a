import { createPublicKey } from 'node:crypto';
import type { Shape } from '../../../sdk/authoring.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { shape } from '../../lib/json/shape.js';
import { blankIdentity, claimFields, discover, identityOf, keysAt, strings, verifiedClaims } from './claims.js';
import { type MethodKind, refused } from './kind.js';
import { certificates, httpUrl } from './outbound.js';

/** In seconds, from a number or a duration. Zero means the default, and a negative value means no leeway. */
function leeway(fallback: number): Shape<number> {
  return (value, path) =>
    Math.max(0, (typeof value === 'number' ? value : shape.duration(value, path) / 1000) || fallback);
}

const settingsShape = shape.object({
  ...claimFields,
  JWTValidationPubKeys: strings,
  JWKSURL: httpUrl,
  JWKSCACert: certificates,
  BoundIssuer: shape.string,
  ExpirationLeeway: leeway(150),
  NotBeforeLeeway: leeway(150),
  ClockSkewLeeway: leeway(60),
});

type Settings = ReturnType<typeof settingsShape>;

/** Takes a JWT that is signed by one of its own keys, or by one that it fetches. */
export const jwt: MethodKind = {
  secrets: [],
  open(config) {
    const settings = settingsShape(config, 'Config');
    const { JWTValidationPubKeys: pems, JWKSURL, OIDCDiscoveryURL, JWKSCACert, OIDCDiscoveryCACert } = settings;
    if ([pems.length, JWKSURL, OIDCDiscoveryURL].filter(Boolean).length !== 1)
      throw invalid('Config needs exactly one of JWTValidationPubKeys, JWKSURL and OIDCDiscoveryURL');
    if ((JWKSCACert && !JWKSURL) || (OIDCDiscoveryCACert && !OIDCDiscoveryURL))
      throw invalid('Config has a certificate for a URL that it lacks');
    // A private key is refused. Node.js would accept it and use its public half, and Config is shown to anyone who may
    // read ACLs.
    if (pems.some((pem) => pem.includes('PRIVATE KEY')))
      throw invalid('Config.JWTValidationPubKeys holds a private key');
    const ownKeys = pems.map((pem, n) =>
      orInvalid(`Config.JWTValidationPubKeys[${n}] is not a public key in PEM`, () => createPublicKey(pem)),
    );
    return {
      blank: blankIdentity(settings),
      async verify(token, now) {
        const provider = OIDCDiscoveryURL ? await discover(settings) : undefined;
        const keys =
          ownKeys.length > 0
            ? ownKeys
            : [await keysAt(provider?.jwks_uri ?? JWKSURL, JWKSCACert || OIDCDiscoveryCACert)];
        const claims = await verifiedClaims(token, {
          keys,
          algorithms: settings.JWTSupportedAlgs,
          issuer: settings.BoundIssuer || (provider?.issuer ?? ''),
          audiences: settings.BoundAudiences,
          now,
          toleranceSeconds: settings.ClockSkewLeeway,
        });
        if (provider && claims.iss !== provider.issuer) throw refused('the token is from another issuer');
        if (claims.aud?.length && settings.BoundAudiences.length === 0)
          throw refused('the token has an audience, and the auth method has no BoundAudiences');
        checkTimes(claims, settings, now.getTime() / 1000);
        return identityOf(claims, settings);
      },
    };
  },
};

// As in Consul, a missing start or expiry time is derived from the token's other times and a leeway.
function checkTimes(
  { iat, nbf, exp }: { iat?: number; nbf?: number; exp?: number },
  settings: Settings,
  now: number,
): void {
  if (!iat && !nbf && !exp) throw refused('the token has none of the claims iat, nbf and exp');
  const end = exp || Math.max(iat ?? 0, nbf ?? 0) + settings.ExpirationLeeway;
  const start = Math.max(iat ?? 0, nbf || iat || end - settings.NotBeforeLeeway);
  if (now > end + settings.ClockSkewLeeway) throw refused('the token has expired');
  if (now < start - settings.ClockSkewLeeway) throw refused('the token is not valid yet');
}

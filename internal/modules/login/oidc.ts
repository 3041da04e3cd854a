// The OIDC authorization code flow. All of a flow's data is encrypted into its `state` parameter. So any server can
// finish a flow, and starting one stores nothing.
import { randomUUID } from 'node:crypto';
import type { Configuration, ServerMetadata } from 'openid-client';
import { PraetorError } from '../../../sdk/authoring.js';
import { invalid, messageOf } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { blankIdentity, claimFields, discover, identityOf, keysAt, strings, verifiedClaims } from './claims.js';
import { type Identity, type MethodKind, refused } from './kind.js';
import { fetchTrusting } from './outbound.js';

const FLOW_SECONDS = 600;
const CLOCK_SKEW_SECONDS = 60;
const LOOPBACK = ['localhost', '127.0.0.1', '[::1]'];

const settingsShape = shape.object({
  ...claimFields,
  OIDCClientID: shape.string,
  OIDCClientSecret: shape.string,
  AllowedRedirectURIs: strings,
  OIDCScopes: strings,
  OIDCACRValues: strings,
  VerboseOIDCLogging(value, path) {
    if (shape.boolean(value, path)) throw invalid(`${path}: Praetor never logs tokens`);
  },
});

type Settings = ReturnType<typeof settingsShape>;

export const oidc: MethodKind = {
  secrets: ['OIDCClientSecret'],
  open(config) {
    const settings = settingsShape(config, 'Config');
    for (const key of ['OIDCDiscoveryURL', 'OIDCClientID', 'OIDCClientSecret', 'AllowedRedirectURIs'] as const)
      if (settings[key].length === 0) throw invalid(`Config.${key} is required`);
    if (!settings.AllowedRedirectURIs.every((uri) => URL.canParse(uri)))
      throw invalid('Config.AllowedRedirectURIs must be URLs');
    return { blank: blankIdentity(settings) };
  },
};

/** An auth method, at a moment. */
export interface FlowContext {
  readonly config: JsonObject;
  readonly flowKey: Uint8Array;
  readonly now: Date;
}

export interface Request {
  readonly redirectUri: string;
  readonly clientNonce: string;
  readonly meta: Record<string, string>;
}

interface Flow extends Request {
  /** It becomes the accessor of the token, so a flow cannot make two. */
  readonly id: string;
  readonly nonce: string;
  readonly verifier: string;
}

/** Resolves to the URL to send the user to. */
export async function beginFlow({ config, flowKey, now }: FlowContext, request: Request): Promise<string> {
  const settings = settingsShape(config, 'Config');
  if (!settings.AllowedRedirectURIs.some((allowed) => isSameTarget(allowed, request.redirectUri)))
    throw invalid("RedirectURI is not one of the auth method's AllowedRedirectURIs");
  const [openid, { EncryptJWT }] = [await import('openid-client'), await import('jose')];
  const flow: Flow = {
    ...request,
    id: randomUUID(),
    nonce: openid.randomNonce(),
    verifier: openid.randomPKCECodeVerifier(),
  };
  const sealed = new EncryptJWT({ flow }).setProtectedHeader({ alg: 'dir', enc: 'A256GCM' });
  return openid.buildAuthorizationUrl(await clientOf(settings), {
    redirect_uri: request.redirectUri,
    scope: [...new Set(['openid', ...settings.OIDCScopes])].join(' '),
    state: await sealed.setExpirationTime(Math.ceil(now.getTime() / 1000) + FLOW_SECONDS).encrypt(flowKey),
    nonce: flow.nonce,
    code_challenge: await openid.calculatePKCECodeChallenge(flow.verifier),
    code_challenge_method: 'S256',
    ...(settings.OIDCACRValues.length > 0 && { acr_values: settings.OIDCACRValues.join(' ') }),
  }).href;
}

export async function finishFlow(
  { config, flowKey, now }: FlowContext,
  callback: { readonly state: string; readonly code: string; readonly clientNonce: string },
): Promise<{ id: string; identity: Identity; meta: Request['meta'] }> {
  const settings = settingsShape(config, 'Config');
  const [openid, { jwtDecrypt }] = [await import('openid-client'), await import('jose')];
  const { payload } = await jwtDecrypt<{ flow: Flow }>(callback.state, flowKey, {
    currentDate: now,
    keyManagementAlgorithms: ['dir'],
  }).catch(() => Promise.reject(refused('the State has expired, or is not from this auth method')));
  const { flow } = payload;
  if (flow.clientNonce !== callback.clientNonce) throw refused('ClientNonce is not the one that the login began with');
  const [client, provider] = [await clientOf(settings), await discover(settings)];
  // The library's own code grant wants the whole URL that the provider redirected to, which Consul's API does not carry.
  const grant = { code: callback.code, redirect_uri: flow.redirectUri, code_verifier: flow.verifier };
  const tokens = await openid.genericGrantRequest(client, 'authorization_code', grant).catch((error: unknown) => {
    if (error instanceof Error && error.cause instanceof PraetorError) throw error.cause;
    throw refused(
      `the provider did not accept the code: ${error instanceof openid.ResponseBodyError ? error.error : messageOf(error)}`,
    );
  });
  const claims = await verifiedClaims(tokens.id_token ?? '', {
    keys: [await keysAt(provider.jwks_uri, settings.OIDCDiscoveryCACert)],
    algorithms: settings.JWTSupportedAlgs,
    issuer: provider.issuer,
    audiences: settings.BoundAudiences,
    now: new Date(),
    toleranceSeconds: CLOCK_SKEW_SECONDS,
  });
  if (claims.nonce !== flow.nonce) throw refused('the ID token is for another login');
  // Many providers return claims such as groups only from the UserInfo endpoint. Others refuse the call, which must not
  // fail the login.
  const more = await openid.fetchUserInfo(client, tokens.access_token, claims.sub ?? '').catch(() => ({}));
  return { id: flow.id, identity: identityOf({ ...more, ...claims }, settings), meta: flow.meta };
}

async function clientOf(settings: Settings): Promise<Configuration> {
  const [openid, provider] = [await import('openid-client'), (await discover(settings)) as ServerMetadata];
  const takesBasic = provider.token_endpoint_auth_methods_supported?.includes('client_secret_basic') ?? true;
  const authentication = (takesBasic ? openid.ClientSecretBasic : openid.ClientSecretPost)(settings.OIDCClientSecret);
  const client = new openid.Configuration(
    provider,
    settings.OIDCClientID,
    { [openid.clockTolerance]: CLOCK_SKEW_SECONDS },
    authentication,
  );
  client[openid.customFetch] = fetchTrusting(settings.OIDCDiscoveryCACert);
  if (/^http:/i.test(settings.OIDCDiscoveryURL)) openid.allowInsecureRequests(client);
  return client;
}

/** As RFC 8252 asks, a program on the user's own machine may listen on any port. */
function isSameTarget(allowed: string, given: string): boolean {
  if (allowed === given) return true;
  if (!URL.canParse(given)) return false;
  const [wanted, url] = [new URL(allowed), new URL(given)];
  const isPlain = url.href === given;
  url.port = wanted.port;
  return isPlain && LOOPBACK.includes(url.hostname) && url.href === wanted.href;
}

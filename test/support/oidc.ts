import { createServer } from 'node:http';
import Provider from 'oidc-provider';
import { listening } from './discovery.js';
import { newSigner } from './jwt.js';

/** A real OpenID provider, at which anyone is who they say. Resolves to the Config of an auth method for it. */
export async function oidcProvider(t) {
  const server = createServer();
  const issuer = `http://127.0.0.1:${await listening(t, server)}`;
  const redirect = 'http://127.0.0.1:8550/oidc/callback';
  const provider = new Provider(issuer, {
    clients: [
      { client_id: 'praetor', client_secret: 's3:c/r+t', application_type: 'native', redirect_uris: [redirect] },
    ],
    jwks: { keys: [newSigner().privateJwk] },
    cookies: { keys: ['for-tests'] },
    pkce: { required: () => true },
    claims: { groups: ['groups'] },
    ttl: { AccessToken: 60, Grant: 60, IdToken: 60, Interaction: 60, Session: 60 },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, groups: sub === 'alice' ? ['ops'] : [] }) }),
  });
  server.on('request', provider.callback());
  return {
    OIDCDiscoveryURL: issuer,
    OIDCClientID: 'praetor',
    OIDCClientSecret: 's3:c/r+t',
    AllowedRedirectURIs: [redirect],
    OIDCScopes: ['groups'],
    ClaimMappings: { sub: 'user' },
    ListClaimMappings: { groups: 'groups' },
  };
}

/** Goes through the provider's pages as a browser would, and resolves to the URL that it sends the user back to. */
export async function signIn(authUrl, login) {
  const cookies = new Map();
  let [url, body] = [new URL(authUrl), undefined];
  for (let step = 0; step < 12; step++) {
    if (url.origin !== new URL(authUrl).origin) return url;
    const headers = { cookie: [...cookies.values()].join('; ') };
    const response = await fetch(url, { method: body ? 'POST' : 'GET', body, headers, redirect: 'manual' });
    for (const cookie of response.headers.getSetCookie()) cookies.set(cookie.split('=')[0], cookie.split(';')[0]);
    const prompt = /name="prompt" value="(\w+)"/.exec(await response.text())?.[1];
    body = prompt && new URLSearchParams({ prompt, login, password: 'any' });
    url = new URL(response.headers.get('location') ?? url, url);
  }
  throw new Error('the provider did not send the user back');
}

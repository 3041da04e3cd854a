import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer } from '../support/acl.js';
import { BINARY, launch } from '../support/binary.js';
import { listening, must } from '../support/discovery.js';
import { newSigner } from '../support/jwt.js';
import { oidcProvider, signIn } from '../support/oidc.js';
import { scratchDirectory } from '../support/server.js';

const variable = (name) => `$\{${name}}`;
const { http, root, make, url } = await guardedServer(t);
const post = (path, body, to = http) => to.send('POST', `/v1/acl/${path}`, body);
const login = (AuthMethod, BearerToken) => post('login', { AuthMethod, BearerToken });

async function method(Name, Type, Config, BindName, more = {}) {
  await make('acl/auth-method', { Name, Type, Config, ...more });
  await make('acl/binding-rule', { AuthMethod: Name, BindType: 'service', BindName });
}

/** An HTTPS server with a certificate of its own. `answer` gives a status and JSON. */
async function httpsServer(t, answer) {
  const [key, cert] = ['key', 'cert'].map((name) => join(scratchDirectory(), name));
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' });
  const server = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, async (incoming, response) => {
    const [status, body] = await answer(incoming);
    response.writeHead(status, { 'Content-Type': 'application/json' }).end(JSON.stringify(body));
  });
  return { url: `https://127.0.0.1:${await listening(t, server)}`, authority: readFileSync(cert, 'utf8') };
}

t.test('jwt, with keys from a JWKS URL or from discovery', async (t) => {
  const [old, next] = [newSigner(), newSigner()];
  const keys = [old.jwk];
  const issuer = await httpsServer(t, ({ url: path }) => [
    200,
    path === '/keys' ? { keys } : { issuer: issuer.url, jwks_uri: `${issuer.url}/keys` },
  ]);
  const ClaimMappings = { app: 'app' };
  await method(
    'jwks',
    'jwt',
    { JWKSURL: `${issuer.url}/keys`, JWKSCACert: issuer.authority, ClaimMappings },
    variable('value.app'),
  );
  await method(
    'found',
    'jwt',
    { OIDCDiscoveryURL: issuer.url, OIDCDiscoveryCACert: issuer.authority, ClaimMappings },
    variable('value.app'),
  );
  await method('untrusted', 'jwt', { JWKSURL: `${issuer.url}/keys` }, 'web');
  const claims = { app: 'web', iss: issuer.url };
  for (const name of ['jwks', 'found']) {
    t.match((await login(name, old.sign(claims))).json, { ServiceIdentities: [{ ServiceName: 'web' }] });
    for (const faulty of [
      next.sign(claims),
      old.sign({ ...claims, aud: 'another' }),
      old.sign({ ...claims, iat: 1000 }),
    ])
      t.equal((await login(name, faulty)).status, 403);
  }
  t.equal((await login('found', old.sign({ ...claims, iss: 'https://other.test' }))).status, 403);
  t.equal((await login('jwks', old.sign({ app: 'x" { policy = "write" } acl = "write' }))).status, 400);
  t.match(await login('untrusted', old.sign(claims)), { status: 500, text: 'self-signed certificate' });
  keys.push(next.jwk);
  await waitFor(() => must(login('jwks', next.sign(claims))));
});

t.test('kubernetes, against a stand-in for the TokenReview API', async (t) => {
  const users = {
    'good.jwt': 'system:serviceaccount:shop:cart',
    'renamed.jwt': 'system:serviceaccount:lab:sa',
    'human.jwt': 'jane',
  };
  const api = await httpsServer(t, async (request) => {
    if (request.headers.authorization !== 'Bearer the.reviewers.jwt') return [401, {}];
    if (request.method === 'GET') {
      const [, name] = /^\/api\/v1\/namespaces\/\w+\/serviceaccounts\/(\w+)$/.exec(request.url);
      return [
        200,
        {
          metadata: {
            name,
            uid: 'u1',
            annotations: name === 'sa' ? { 'consul.hashicorp.com/service-name': 'probe' } : undefined,
          },
        },
      ];
    }
    const review = await json(request);
    if (request.url !== '/apis/authentication.k8s.io/v1/tokenreviews' || review.kind !== 'TokenReview')
      return [404, {}];
    const username = users[review.spec.token];
    return [
      201,
      {
        ...review,
        status: username ? { authenticated: true, user: { username, uid: 'u1' } } : { user: {}, error: 'invalid' },
      },
    ];
  });
  await make('namespace', { Name: 'k8s-shop' });
  const Config = { Host: api.url, CACert: api.authority, ServiceAccountJWT: 'the.reviewers.jwt' };
  const NamespaceRules = [
    { Selector: 'serviceaccount.namespace != lab', BindNamespace: `k8s-${variable('serviceaccount.namespace')}` },
  ];
  await method('k8s', 'kubernetes', Config, variable('serviceaccount.name'), { NamespaceRules });
  const token = (await login('k8s', 'good.jwt')).json;
  t.match(token, { Namespace: 'k8s-shop', ServiceIdentities: [{ ServiceName: 'cart' }] });
  t.match((await login('k8s', 'renamed.jwt')).json, {
    Namespace: undefined,
    ServiceIdentities: [{ ServiceName: 'probe' }],
  });
  for (const bearer of ['human.jwt', 'forged.jwt']) t.equal((await login('k8s', bearer)).status, 403);
  await make('acl/auth-method/k8s', { Config: { ...Config, ServiceAccountJWT: 'a.wrong.one' } });
  t.match(await login('k8s', 'good.jwt'), { status: 500, text: 'it answered 401' });
  await must(root.del('/v1/acl/auth-method/k8s'));
  t.equal(
    (await as(http, token.SecretID).get('/v1/acl/token/self')).status,
    403,
    'its tokens go with it, in every namespace',
  );
});

t.test('oidc, against a real provider', async (t) => {
  const Config = await oidcProvider(t);
  const [RedirectURI] = Config.AllowedRedirectURIs;
  await make('acl/role', { Name: 'operators' });
  for (const name of ['sso', 'twin'])
    await method(name, 'oidc', Config, `user-${variable('value.user')}`, { MaxTokenTTL: '10m' });
  await make('acl/binding-rule', {
    AuthMethod: 'sso',
    Selector: 'ops in list.groups',
    BindType: 'role',
    BindName: 'operators',
  });
  const begin = async (more = {}) =>
    (await must(post('oidc/auth-url', { AuthMethod: 'sso', RedirectURI, ...more }))).json.AuthURL;
  const callbackOf = async (authUrl, user = 'alice') => {
    const { searchParams } = await signIn(authUrl, user);
    return { AuthMethod: 'sso', State: searchParams.get('state'), Code: searchParams.get('code') };
  };

  await t.test('a flow that one server began is finished by another, once', async (t) => {
    const authUrl = await begin({ ClientNonce: 'n1', Meta: { via: 'test' } });
    t.match(Object.fromEntries(new URL(authUrl).searchParams), {
      code_challenge_method: 'S256',
      nonce: /.{20}/,
      scope: 'openid groups',
    });
    // It shares nothing with the first but the replicated state.
    const other = await guardedServer(t);
    await must(other.root.put('/v1/snapshot', (await root.get('/v1/snapshot')).bytes));
    const callback = { ...(await callbackOf(authUrl)), ClientNonce: 'n1' };
    t.match(await post('oidc/callback', { ...callback, ClientNonce: 'n2' }, other.http), {
      status: 403,
      text: 'ClientNonce',
    });
    t.match((await post('oidc/callback', callback, other.http)).json, {
      Description: 'token created via OIDC login: {"via":"test"}',
      Roles: [{ Name: 'operators' }],
      ServiceIdentities: [{ ServiceName: 'user-alice' }],
      ExpirationTime: String,
    });
    t.match(await post('oidc/callback', callback, other.http), { status: 403, text: 'invalid_grant' });
    const second = { ...(await callbackOf(authUrl)), ClientNonce: 'n1' };
    t.match(await post('oidc/callback', second, other.http), { status: 403, text: 'completed already' });
  });

  await t.test('what belongs to another flow, method or site is refused', async (t) => {
    for (const uri of [
      'http://evil.test/oidc/callback',
      `${RedirectURI}/more`,
      'http://127.0.0.1:1@evil.test/oidc/callback',
    ])
      t.equal((await post('oidc/auth-url', { AuthMethod: 'sso', RedirectURI: uri })).status, 400, uri);
    const [mine, theirs] = [await callbackOf(await begin()), await callbackOf(await begin(), 'bob')];
    t.match(await post('oidc/callback', { ...mine, State: 'made-up' }), { status: 403, text: 'State' });
    t.match(await post('oidc/callback', { ...mine, AuthMethod: 'twin' }), { status: 403, text: 'State' });
    t.match(
      await post('oidc/callback', { ...mine, Code: theirs.Code }),
      { status: 403, text: 'invalid_grant' },
      'PKCE',
    );
    const altered = new URL(await begin());
    altered.searchParams.set('nonce', 'chosen-by-another');
    t.match(await post('oidc/callback', await callbackOf(altered.href)), { status: 403, text: 'for another login' });
    t.equal((await login('sso', 'x')).status, 400);
  });

  await t.test('praetor login and logout', async (t) => {
    const sink = join(scratchDirectory(), 'token');
    const env = { CONSUL_HTTP_ADDR: url, CONSUL_HTTP_TOKEN_FILE: sink };
    const flags = ['-type=oidc', '-method=sso', `-token-sink-file=${sink}`, '-oidc-callback-listen-addr=127.0.0.1:0'];
    const run = launch(process.execPath, [BINARY, 'login', ...flags], { env });
    t.teardown(() => run.stop());
    const back = await signIn(await waitFor(() => /http:\S+(?=\n)/.exec(run.stderr)?.[0]), 'bob');
    t.equal((await fetch(`${back.origin}${back.pathname}?state=forged&code=x`)).status, 404);
    await (await fetch(back)).text();
    t.equal((await run.exited).code, 0);
    const self = () => as(http, readFileSync(sink, 'utf8')).get('/v1/acl/token/self');
    t.match((await self()).json, { Roles: undefined, ServiceIdentities: [{ ServiceName: 'user-bob' }] });
    await launch(process.execPath, [BINARY, 'logout'], { env }).exited;
    t.equal((await self()).status, 403);
  });
});

// Which of the executable's requests go through the proxy that its environment names.
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { DENY, managing, ROOT } from '../support/acl.js';
import { agentFor, launch, praetor } from '../support/binary.js';
import { listening, must } from '../support/discovery.js';
import { AUTHORIZATION, ENCODED_PASSWORD, proxyServer } from '../support/http-proxy.js';
import { newSigner } from '../support/jwt.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';
import { cloudFor, TOKEN } from '../support/terraform-cloud.js';
import { makePki } from '../support/tls.js';

for (const name of ['TFC_HOSTNAME', 'TFC_ORGANIZATION', 'TFC_TOKEN']) delete process.env[name];

const pki = await makePki('-server -additional-dnsname=idp.test -additional-dnsname=cloud.test');
const identity = pki.identity('dc1-server-consul-0');
const proxy = await proxyServer(t);
// The last has Node.js 22 and later send whatever uses their global agents to the proxy.
Object.assign(process.env, { https_proxy: proxy.url, HTTP_PROXY: proxy.url, NODE_USE_ENV_PROXY: '1' });
const agent = await agentFor(t, ['-dev', '-log-json', '-log-level=debug', '-hcl', DENY]);
const { root, make } = managing(agent.http);
await waitFor(() => must(root.get('/v1/acl/token/self')));
t.beforeEach(() => void proxy.seen.splice(0));

t.test('logins reach their providers through the proxy', async (t) => {
  const signer = newSigner();
  const answerTo = (path) =>
    ({
      '/.well-known/openid-configuration': { issuer, jwks_uri: `${issuer}/keys` },
      '/keys': { keys: [signer.jwk] },
      '/apis/authentication.k8s.io/v1/tokenreviews': {
        status: { authenticated: true, user: { username: 'system:serviceaccount:shop:cart' } },
      },
    })[path] ?? {};
  const provider = createSecureServer(identity, ({ url }, response) => response.end(JSON.stringify(answerTo(url))));
  const port = await listening(t, provider);
  const issuer = `https://idp.test:${port}`;
  const login = async (Name, Type, Config) => {
    await make('acl/auth-method', { Name, Type, Config });
    await make('acl/binding-rule', { AuthMethod: Name, BindType: 'service', BindName: 'web' });
    const BearerToken = signer.sign({ iss: issuer });
    return await agent.http.send('POST', '/v1/acl/login', { AuthMethod: Name, BearerToken });
  };

  await must(login('near', 'jwt', { JWKSURL: `https://localhost:${port}/keys`, JWKSCACert: pki.ca }));
  t.strictSame(proxy.seen, []);
  await must(login('far', 'jwt', { OIDCDiscoveryURL: issuer, OIDCDiscoveryCACert: pki.ca }));
  await must(login('k8s', 'kubernetes', { Host: issuer, CACert: pki.ca, ServiceAccountJWT: 'a.b.c' }));
  t.strictSame(proxy.seen, Array(4).fill(`CONNECT idp.test:${port}`));
  const untrusted = await login('untrusted', 'jwt', { JWKSURL: `${issuer}/keys` });
  t.match(untrusted, { status: 500, text: new RegExp(`certificate.*through the proxy http://${proxy.address}`) });
  for (const secret of [ENCODED_PASSWORD, AUTHORIZATION]) t.notMatch(agent.stdout + untrusted.text, secret);
});

t.test('sync reaches Terraform Cloud through a proxy that speaks HTTPS, and its agent directly', async (t) => {
  const [cloud, secureProxy] = [await cloudFor(t, identity), await proxyServer(t, identity)];
  const host = cloud.address.replace('127.0.0.1', 'cloud.test');
  cloud.storeUrl = cloud.storeUrl.replace('127.0.0.1', 'store.test');
  const file = join(scratchDirectory(), 'sync.hcl');
  writeFileSync(
    file,
    `consul { address = "${agent.address}" token = "${ROOT}" }
    driver "terraform-cloud" {
      hostname = "${host}" organization = "acme" token = "${TOKEN}"
      tls { ca_cert = "${pki.path('consul-agent-ca')}" }
    }
    task { name = "web" module = "acme/firewall/x" condition "services" { names = ["web"] } }`,
  );
  const env = { HTTPS_PROXY: secureProxy.url, NODE_EXTRA_CA_CERTS: pki.path('consul-agent-ca') };
  const run = await praetor(['sync', 'start', '-once', '-config-file', file], { env });
  t.match(run, { code: 0, stderr: /^(?![\s\S]*ServerName)/ });
  t.match(cloud.runs, [{ status: 'applied' }]);
  t.strictSame([...new Set(secureProxy.seen)], [`CONNECT ${host}`]);
  t.strictSame(
    proxy.seen.map((line) => line.split(':', 2).join(':')),
    ['PUT http://store.test'],
  );
});

t.test('checks, the CLI and the SDK use no proxy', async (t) => {
  const target = createServer((_, response) => response.end());
  const HTTP = `http://127.0.0.1:${await listening(t, target)}`;
  await must(root.put('/v1/agent/check/register', { Name: 'page', HTTP, Interval: '1s' }));
  await waitFor(async () => (await root.get('/v1/agent/checks')).json.page.Status === 'passing');
  t.match(await praetor(['kv', 'put', '-http-addr', agent.address, '-token', ROOT, 'a', 'b']), { code: 0 });
  const script = `const { createClient, KvEntry } = await import('praetor');
    await createClient({ url: 'http://${agent.address}', token: '${ROOT}' }).list(KvEntry);`;
  const program = launch(process.execPath, ['--input-type=module', '--eval', script], { cwd: inRepository('.') });
  t.match(await program.exited, { code: 0 });
  t.strictSame(proxy.seen, []);
});

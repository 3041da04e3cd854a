import '../support/isolated.js';
import { execFileSync } from 'node:child_process';
import { randomUUID, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'node:tls';
import t from 'tap';
import { dial } from '../../internal/rpc/port/dial.js';
import { FakeClock } from '../../sdk/testing.js';
import { guardedServer } from '../support/acl.js';
import { agentFor, durable } from '../support/binary.js';
import { startDatacenter } from '../support/datacenters.js';
import { must } from '../support/discovery.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { httpClient } from '../support/http.js';
import { freePort } from '../support/loopback.js';
import { intend } from '../support/mesh.js';
import { proxiesFor, say } from '../support/proxies.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { makePki } from '../support/tls.js';
import { startVault } from '../support/vault.js';

const CONFIGURATION = '/v1/connect/ca/configuration';
const pki = await makePki('-server');
const listener = { tls_cert_file: pki.path('dc1-server-consul-0'), tls_key_file: pki.path('dc1-server-consul-0-key') };
const vault = await startVault(t, { inmem: {} }, listener, pki.ca);
await vault.unseal(await vault.initialize());

const ALL = ['create', 'read', 'update', 'delete', 'list'];
const SELF = { 'auth/token/renew-self': ['update'], 'auth/token/lookup-self': ['read'] };
const policy = (name, paths) => {
  const path = Object.fromEntries(
    Object.entries({ ...SELF, ...paths }).map(([each, capabilities]) => [each, { capabilities }]),
  );
  return vault.call(`sys/policies/acl/${name}`, { policy: JSON.stringify({ path }) });
};
const tokenWith = async (policies, ttl = '1h') =>
  (await vault.call('auth/token/create', { policies, ttl, no_default_policy: true })).auth.client_token;

/** Settings for two engines that Praetor is to set up, with a token that may do only that. */
async function settingsFor(name, ttl = undefined) {
  await policy(name, { [`sys/mounts/${name}-*`]: ALL, [`${name}-*`]: ALL });
  const paths = { RootPKIPath: `${name}-root`, IntermediatePKIPath: `${name}-leaves` };
  return { Address: vault.url, CAFile: pki.path('consul-agent-ca'), Token: await tokenWith([name], ttl), ...paths };
}

const asJson = (ca_config) => JSON.stringify({ connect: { ca_provider: 'vault', ca_config } });
function serverWith(t, settings, clock = undefined) {
  const file = join(scratchDirectory(), 'ca.json');
  writeFileSync(file, asJson(settings));
  return serverFor(t, { clock, configPaths: [file] });
}

const activeRoot = async (http) =>
  (await http.get('/v1/connect/ca/roots')).json.Roots.find(({ Active }) => Active).RootCert;
const rootIn = async (engine) =>
  new X509Certificate((await vault.call(`${engine}/cert/ca`)).data.certificate).toString();
const leafOf = async (http, service) => (await must(http.get(`/v1/agent/connect/ca/leaf/${service}`))).json.CertPEM;

/** Asks OpenSSL whether a chain leads to one root. */
function leadsTo(chain, root) {
  const cwd = scratchDirectory();
  for (const [name, pem] of Object.entries({ chain, root })) writeFileSync(join(cwd, name), pem);
  return /OK/.test(
    execFileSync('openssl', 'verify -no-CApath -no-CAstore -CAfile root -untrusted chain chain'.split(' '), { cwd }),
  );
}

t.test('a rotation to Vault and back, under traffic, fails no connection', async (t) => {
  const fleet = await fleetFor(t);
  const { root } = fleet;
  const { sidecar } = proxiesFor(t, { ...fleet, url: fleet.address });
  const upstream = await freePort();
  const proxies = [await sidecar('db'), await sidecar('web', [{ DestinationName: 'db', LocalBindPort: upstream }])];
  await intend(root, 'web', 'db', 'allow');
  await eventually(async () => (await say(upstream)) === 'db:hi');
  const answers = [];
  let isOver = false;
  const callers = Array.from({ length: 4 }, async () => {
    while (!isOver) answers.push(await say(upstream));
  });
  t.teardown(() => {
    isOver = true;
  });
  const issuerAt = async ({ port }) => {
    const socket = connect({ host: '127.0.0.1', port, rejectUnauthorized: false }).on('error', () => {});
    await once(socket, 'secureConnect');
    const { CN } = socket.getPeerCertificate().issuer;
    return socket.destroy() && CN;
  };
  const settle = async (issuer) => {
    for (const proxy of proxies) await eventually(async () => issuer.test(await issuerAt(proxy)));
    const before = answers.length;
    await eventually(() => answers.length > before + 20);
  };

  const [builtIn, Config] = [await activeRoot(root), await settingsFor('mesh')];
  await must(root.put(CONFIGURATION, { Provider: 'vault', Config }));
  await settle(/intermediate/);
  const inVault = await rootIn('mesh-root');
  t.equal(await activeRoot(root), inVault);
  for (const anchor of [builtIn, inVault]) t.ok(leadsTo(await leafOf(root, 'web'), anchor));
  for (const path of [CONFIGURATION, '/api/ca/v1/root', '/v1/connect/ca/roots'])
    t.notOk((await must(root.get(path))).text.includes(Config.Token), `${path} does not show the token`);

  t.match(await root.put(CONFIGURATION, { Provider: 'consul' }), { status: 500, text: /permission denied.*"sudo"/ });
  t.equal(await activeRoot(root), inVault);
  await policy('mesh', {
    'sys/mounts/mesh-*': ALL,
    'mesh-*': ALL,
    'mesh-root/root/sign-self-issued': ['sudo', 'update'],
  });
  await must(root.put(CONFIGURATION, { Provider: 'consul' }));
  await settle(/^Praetor CA/);
  t.ok(leadsTo(await leafOf(root, 'web'), inVault));
  isOver = true;
  await Promise.all(callers);
  t.strictSame([...new Set(answers)], ['db:hi']);
});

t.test('settings that were read can be written back, and faulty ones change nothing', async (t) => {
  const Config = await settingsFor('back');
  const { http } = await serverWith(t, { ...Config, PrivateKeyType: 'rsa' });
  const root = await eventually(() => activeRoot(http));
  const shown = (await http.get(CONFIGURATION)).json;
  t.match(shown, { Provider: 'vault', Config: { RootPKIPath: 'back-root', Token: undefined } });
  await must(http.put(CONFIGURATION, shown));
  for (const [change, text] of [
    [{ Token: 'wrong' }, /Vault answered 403/],
    [{ CAFile: '' }, /cannot be reached.*certificate/],
    [{ Address: vault.url.replace('127.0.0.1', 'localhost') }, /needs a Token/],
    [{ IntermediatePKIPath: '../sys' }, /must be a path/],
    [{ AuthMethod: { Type: 'aws' } }, /and not by "aws"/],
  ])
    t.match((await http.put(CONFIGURATION, { ...shown, Config: { ...shown.Config, ...change } })).text, text);
  t.strictSame(
    (await http.get('/v1/connect/ca/roots')).json.Roots.map(({ RootCert }) => RootCert),
    [root],
  );
  const leaf = await leafOf(http, 'a,b%20c');
  t.ok(leadsTo(leaf, root));
  t.match(
    new X509Certificate(leaf).subjectAltName,
    /^URI:spiffe:\/\/[\w-]+\.consul\/ns\/default\/dc\/dc1\/svc\/a%2Cb%20c$/,
  );
});

t.test('an empty engine is tuned for the root, and a login that sends a file needs acl write', async (t) => {
  const Config = await settingsFor('empty');
  await vault.call('sys/mounts/empty-root', { type: 'pki' });
  const { grant } = await guardedServer(t);
  const operator = await grant('operator = "write"');
  await must(operator.put(CONFIGURATION, { Provider: 'vault', Config }));
  t.ok(Date.parse(new X509Certificate(await rootIn('empty-root')).validTo) > Date.now() + 9 * 365 * 86_400_000);
  const AuthMethod = { Type: 'jwt', Params: { path: join(scratchDirectory(), 'jwt') } };
  t.equal(
    (await operator.put(CONFIGURATION, { Provider: 'vault', Config: { ...Config, Token: '', AuthMethod } })).status,
    403,
  );
});

t.test('the token is renewed', async (t) => {
  const { http } = await serverWith(t, await settingsFor('short', '6s'));
  const root = await eventually(() => activeRoot(http));
  await sleep(9000);
  t.ok(leadsTo(await leafOf(http, 'late'), root));
});

t.test('the intermediate is renewed at half of its life, under the same root', async (t) => {
  const clock = new FakeClock(new Date());
  const { http } = await serverWith(t, await settingsFor('aging'), clock);
  const root = await eventually(() => activeRoot(http));
  const issuerOf = async (service) => new X509Certificate(await leafOf(http, service)).issuer;
  const first = await issuerOf('early');
  clock.advance(183 * 86_400_000);
  let count = 0;
  await eventually(async () => (await issuerOf(`later-${count++}`)) !== first);
  t.ok(leadsTo(await leafOf(http, 'last'), root));
});

t.test("with AppRole, and engines that Vault's owner has set up under an outside root", async (t) => {
  for (const path of ['company', 'team', 'team-leaves'])
    await vault.call(`sys/mounts/${path}`, { type: 'pki', config: { max_lease_ttl: '20000h' } });
  const company = (await vault.call('company/root/generate/internal', { common_name: 'Company', ttl: '20000h' })).data
    .certificate;
  const { csr } = (await vault.call('team/intermediate/generate/internal', { common_name: 'Team' })).data;
  const { certificate } = (
    await vault.call('company/root/sign-intermediate', { csr, use_csr_values: true, ttl: '1000h' })
  ).data;
  await vault.call('team/intermediate/set-signed', { certificate: `${certificate}\n${company}` });
  await policy('team', {
    'sys/mounts/team': ['read'],
    'sys/mounts/team-leaves': ['read'],
    'team/': ['read'],
    'team/root/sign-intermediate': ['update'],
    'team-leaves/*': ALL,
  });
  await vault.call('sys/auth/approle', { type: 'approle' });
  await vault.call('auth/approle/role/mesh', { token_policies: ['team'] });
  const params = {};
  for (const [name, body] of [['role_id'], ['secret_id', {}]]) {
    params[`${name}_file_path`] = join(scratchDirectory(), name);
    const { data } = await vault.call(`auth/approle/role/mesh/${name.replace('_', '-')}`, body);
    writeFileSync(params[`${name}_file_path`], `${data[name]}\n`);
  }
  const settings = {
    address: vault.url,
    tls_skip_verify: true,
    root_pki_path: 'team',
    intermediate_pki_path: 'team-leaves',
  };
  const { http } = await serverWith(t, { ...settings, auth_method: [{ type: 'approle', params: [params] }] });
  t.equal(await eventually(() => activeRoot(http)), new X509Certificate(company).toString());
  t.ok(leadsTo(await leafOf(http, 'web'), company));
  await vault.call('sys/leases/revoke-prefix/auth/approle', { sync: true }, 'PUT');
  t.ok(leadsTo(await leafOf(http, 'db'), company), 'it logs in again');
});

t.test('auto_encrypt takes its certificates from Vault', async (t) => {
  const tls = `${pki.files('dc1-server-consul-0')} verify_incoming_rpc = true verify_server_hostname = true auto_encrypt { allow_tls = true }`;
  const server = await agentFor(t, [
    ...durable(scratchDirectory()),
    '-node=s',
    '-hcl',
    tls,
    '-hcl',
    asJson(await settingsFor('agents')),
  ]);
  const asks = `ca_file = "${pki.path('consul-agent-ca')}" verify_server_hostname = true auto_encrypt { tls = true } ports { https = 0 }`;
  const client = await agentFor(t, [
    '-node=c',
    '-data-dir',
    scratchDirectory(),
    `-retry-join=${server.gossip}`,
    '-hcl',
    asks,
  ]);
  await eventually(() => must(client.http.put('/v1/kv/a', '1')));
  const { https } = JSON.parse(/^.*is listening.*/m.exec(client.stdout)[0]);
  t.equal((await httpClient(`https://${https[0]}`, { ca: await rootIn('agents-root') }).get('/v1/kv/a?raw')).text, '1');

  // What else that root has signed is no agent's, and no server's.
  await vault.call('agents-leaves/roles/any', { allow_any_name: true });
  const issued = (await vault.call('agents-leaves/issue/any', { common_name: 'server.dc1.consul', ttl: '1h' })).data;
  const posing = {
    authorities: [pki.ca],
    cert: `${issued.certificate}\n${issued.issuing_ca}`,
    key: issued.private_key,
    minVersion: 'TLSv1.2',
    ciphers: [],
    domain: 'consul',
  };
  const { Member } = (await server.http.get('/v1/agent/self')).json;
  const target = {
    id: Member.Tags.id,
    host: '127.0.0.1',
    port: Number(Member.Tags.port),
    datacenter: 'dc1',
    offersTls: true,
  };
  await t.rejects(
    dial(target, 'rpc', '0.0.0.0', { id: randomUUID(), channelKeys: {}, rules: { tls: posing, handshakeMs: 5000 } }),
    { message: "not an agent's" },
  );
});

t.test(
  "secondary datacenters sign under the primary's root in Vault, with their own key or their own engine",
  async (t) => {
    const settings = await settingsFor('wan');
    const primary = await startDatacenter(t, 'dc1', { config: asJson(settings) });
    const root = await eventually(() => activeRoot(primary.http));
    const secondaries = [];
    for (const [name, connect] of [
      ['dc2', {}],
      ['dc3', { ca_provider: 'vault', ca_config: { ...settings, IntermediatePKIPath: 'wan-dc3' } }],
    ]) {
      const { http } = await startDatacenter(t, name, {
        peer: primary,
        config: JSON.stringify({ primary_datacenter: 'dc1', connect }),
      });
      const leaf = await eventually(() => leafOf(http, 'web'));
      t.ok(leadsTo(leaf, root), name);
      t.equal(new X509Certificate(leaf).issuer.includes('intermediate'), name === 'dc3');
      secondaries.push(http);
    }

    const { issuer_id } = (await vault.call('wan-root/root/rotate/internal', { common_name: 'Next', ttl: '50000h' }))
      .data;
    await vault.call('wan-root/root/replace', { default: issuer_id });
    await policy('wan', {
      'sys/mounts/wan-*': ALL,
      'wan-*': ALL,
      'wan-root/root/sign-self-issued': ['sudo', 'update'],
    });
    await must(primary.http.put(CONFIGURATION, { Provider: 'vault', Config: settings }));
    const next = await rootIn('wan-root');
    for (const http of [primary.http, ...secondaries]) {
      await eventually(async () => leadsTo(await leafOf(http, 'web'), next));
      t.ok(leadsTo(await leafOf(http, 'web'), root), 'a root that is rotated inside Vault is cross-signed');
    }
  },
);

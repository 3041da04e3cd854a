// The source is a Consul if CONSUL_BIN names one, and otherwise another Praetor.

import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, ROOT, rule } from '../support/acl.js';
import { launch, praetor } from '../support/binary.js';
import { createSession, instance, must, register } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { freePort } from '../support/loopback.js';
import { ALL_HTTP, configure, entry } from '../support/mesh.js';
import { serverFor } from '../support/server.js';

const MASTER = '11111111-2222-4333-8444-555555555555';
const ACL = `primary_datacenter = "dc1" acl { enabled = true default_policy = "deny" tokens { master = "${MASTER}" } }`;

async function startSource(t) {
  if (!process.env.CONSUL_BIN) return (await serverFor(t, { config: ACL })).url;
  const [http, server, lan] = [await freePort(), await freePort(), await freePort()];
  const ports = `ports { http = ${http} server = ${server} serf_lan = ${lan} serf_wan = -1 dns = -1 grpc = -1 }`;
  const run = launch(process.env.CONSUL_BIN, ['agent', '-dev', '-hcl', `${ACL} ${ports} disable_update_check = true`]);
  t.teardown(() => run.stop());
  return `http://127.0.0.1:${http}`;
}

const from = await startSource(t);
const source = as(httpClient(from), MASTER);
const make = async (path, body) => (await must(source.put(`/v1/${path}`, body))).json;
await waitFor(async () => (await source.get('/v1/health/state/passing')).json.length, 30_000);
const policy = await waitFor(
  () => make('acl/policy', { Name: 'app', Rules: rule('key_prefix', 'app/', 'read') }),
  30_000,
);
const role = await make('acl/role', { Name: 'apps', Policies: [{ ID: policy.ID }] });
const token = await make('acl/token', {
  Roles: [{ ID: role.ID }],
  ExpirationTTL: '1h',
  NodeIdentities: [{ NodeName: 'n', Datacenter: 'dc1' }],
});
await make('acl/create', { ID: 'an-old-secret', Name: 'old', Rules: rule('key', 'app/', 'read') });
const BINARY_KEY = `kv/app/${encodeURIComponent('é ?#%')}`;
await make(`${BINARY_KEY}?flags=18446744073709551615`, Buffer.of(0, 255));
for (const key of ['app/', 'app/a', 'other']) await make(`kv/${key}`, key.slice(4));
await register(source, 'Db', {
  ...instance('pg', 'warning', { Tags: ['main'], Meta: { v: '' } }),
  NodeMeta: { external: 'true' },
});
await configure(
  source,
  ALL_HTTP,
  entry('mesh', undefined, { TransparentProxy: { MeshDestinationsOnly: true } }),
  entry('service-resolver', 'web', {
    DefaultSubset: 'all',
    Subsets: { all: {} },
    Meta: { 'example.com/owner': 'k8s' },
  }),
  entry('service-splitter', 'web', { Splits: [{ Weight: 100, ServiceSubset: 'all' }] }),
  entry('ingress-gateway', 'in', { Listeners: [{ Port: 80, Protocol: 'http', Services: [{ Name: 'web' }] }] }),
);
await must(source.post('/v1/connect/intentions', { SourceName: 'a', DestinationName: 'web', Action: 'deny' }));
const query = (
  await must(source.post('/v1/query', { Name: 'nearest', Service: { Service: 'pg' }, DNS: { TTL: '5s' } }))
).json;
await must(
  source.post('/v1/query', { Name: 'brief', Session: await createSession(source), Service: { Service: 'pg' } }),
);

// A report of its coordinate would move the target's index.
const { url, http, root } = await guardedServer(t, { config: 'disable_coordinates = true' });
const migrate = (...flags) =>
  praetor(['migrate', '-from', from, '-from-token', MASTER, ...flags], {
    env: { CONSUL_HTTP_ADDR: url, CONSUL_HTTP_TOKEN: ROOT },
  });
const index = async () => (await root.get('/v1/snapshot')).index;

t.test('a dry run, a lesser token and a target without ACLs all write nothing', async (t) => {
  t.match(await migrate('-dry-run'), { code: 0, stdout: /keys +4 +4 +0/ });
  t.match(await migrate('-from-token', token.SecretID), { code: 1, stderr: 'global-management' });
  t.match(await migrate('-http-addr', (await serverFor(t)).url), { code: 1, stderr: '-skip-acls' });
  t.same((await root.get('/v1/kv/?keys')).json, []);
});

t.test('everything is copied, with its secrets and IDs', async (t) => {
  const run = await migrate();
  t.match(run, { code: 0, stdout: /0 different or missing/, stderr: /4\/4 keys.*Skipped.*brief/s });
  t.notMatch(run.stdout + run.stderr, new RegExp(`${token.SecretID}|an-old-secret|${MASTER}`));
  for (const secret of [token.SecretID, 'an-old-secret']) {
    t.same((await as(http, secret).get(`/v1/${BINARY_KEY}?raw`)).bytes, Buffer.of(0, 255));
    t.equal((await as(http, secret).get('/v1/kv/other')).status, 403);
  }
  t.match((await root.get(`/v1/${BINARY_KEY}`)).text, '18446744073709551615');
  t.match((await root.get(`/v1/acl/token/${token.AccessorID}`)).json, { Roles: [{ ID: role.ID }] });
  t.match((await root.get(`/v1/query/${query.ID}/execute`)).json.Nodes, [
    { Node: { Node: 'Db' }, Service: { Tags: ['main'] }, Checks: [{ Status: 'warning' }] },
  ]);
});

t.test('another run writes only what has changed since', async (t) => {
  await waitFor(async () => (await root.get('/api/catalog/v1/service/db/pg')).json.status);
  const before = await index();
  t.match(await migrate(), { code: 0 });
  t.equal(await index(), before);
  await make('kv/app/a', 'changed');
  await must(root.put('/v1/kv/new-here', 'kept'));
  t.match(await migrate(), { code: 0, stdout: /keys +4 +0 +1/ });
  t.same((await root.get('/v1/kv/new-here?raw')).text, 'kept');
});

t.test('a policy that was renamed keeps its ID, and what has taken its name does not get its tokens', async (t) => {
  await make(`acl/policy/${policy.ID}`, { ...policy, Name: 'app-old' });
  await make('acl/policy', { Name: 'app', Rules: rule('key_prefix', '', 'write') });
  t.match(await migrate(), { code: 0, stderr: 'Only in Praetor, of the keys: "new-here"' });
  t.equal((await as(http, token.SecretID).get('/v1/kv/other')).status, 403);
});

t.test("an external node does not replace one of the target's agents", async (t) => {
  await register(source, 'me');
  t.match(await migrate(), { code: 1, stderr: /"me".*an agent of the target/ });
  await must(source.put('/v1/catalog/deregister', { Node: 'me' }));
});

t.test('what the target refuses is named, and fails the comparison', async (t) => {
  const small = await serverFor(t, { config: 'limits { kv_max_value_size = 4 }' });
  t.match(await migrate('-http-addr', small.url, '-skip-acls'), {
    code: 1,
    stdout: '1 different or missing',
    stderr: 'Failed, of the keys: "app/a"',
  });
});

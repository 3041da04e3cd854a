// The source is a Consul if CONSUL_BIN names one, and otherwise another Praetor.

import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, ROOT, rule } from '../support/acl.js';
import { launch, praetor } from '../support/binary.js';
import { createSession, instance, listening, must, passingNodes, register } from '../support/discovery.js';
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

/** Stands for a Consul: it has these answers, and no ACLs. Resolves to its address. */
async function standIn(t, answers = {}) {
  const all = { '/v1/agent/self': { Config: { Datacenter: 'dc1' } }, ...answers };
  const server = createServer(({ method, url }, response) => {
    const path = url.split('?')[0];
    if (method !== 'GET') t.fail(`${method} ${url}`);
    response.statusCode = { '/v1/acl/token/self': 401, '/v1/namespaces': 404, '/api': 404 }[path] ?? 200;
    response.end(JSON.stringify(all[path]));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

t.test('a target that is not Praetor, is the source, or has another datacenter is refused', async (t) => {
  const consul = process.env.CONSUL_BIN ? from : await standIn(t);
  t.match(await migrate('-from', url, '-http-addr', consul), { code: 1, stderr: 'the target is not Praetor' });
  t.match(await migrate('-from', url, '-from-token', ROOT), { code: 1, stderr: 'the same agent' });
  const east = await serverFor(t, { config: 'datacenter = "east"' });
  t.match(await migrate('-http-addr', east.url, '-skip-acls'), { code: 1, stderr: /"dc1".*"east"/ });
  t.same((await east.http.get('/v1/kv/?keys')).json, []);
});

t.test('a dry run fails for what cannot be copied', async (t) => {
  const consul = await standIn(t, { '/v1/kv/': [{ Key: 'a' }, { Key: '\ufffd' }] });
  t.match(await migrate('-from', consul, '-dry-run'), {
    code: 1,
    stdout: /Would fail\n.*keys +2 +1 +0 +0 +1/s,
    stderr: /Would fail, of the keys.*not UTF-8/,
  });
});

t.test('a service does not arrive without its checks', async (t) => {
  const target = await serverFor(t);
  const consul = await standIn(t, {
    '/v1/catalog/nodes': [{ Node: 'n', Address: '192.0.2.1' }],
    '/v1/catalog/node/n': { Services: ['a', 'b'].map((ID) => ({ ID, Service: ID })) },
    '/v1/health/state/any': [
      { Node: 'n', CheckID: 'disk', Name: 'disk', Status: 'critical' },
      { Node: 'n', CheckID: 'a', Name: 'a', ServiceID: 'a', Status: 'passing' },
      { Node: 'n', CheckID: 'b', Name: 'b', ServiceID: 'b', Status: 'refused' },
    ],
  });
  t.match(await migrate('-from', consul, '-http-addr', target.url), { code: 1, stderr: 'Failed, of the external' });
  t.match((await target.http.get('/v1/health/service/a')).json, [{ Checks: { length: 2 } }]);
  t.same([await passingNodes(target.http, 'a'), await passingNodes(target.http, 'b')], [[], []]);
});

t.test('-prune reaches into namespaces, but leaves them alone if Consul has none', async (t) => {
  const [other, target] = [await serverFor(t, { config: 'node_name = "other"' }), await serverFor(t)];
  for (const { http } of [other, target])
    await waitFor(async () => (await http.get('/v1/health/state/passing')).json.length, 30_000);
  await must(other.http.put('/v1/namespace', { Name: 'team' }));
  for (const Name of ['team', 'own']) await must(target.http.put('/v1/namespace', { Name }));
  await must(target.http.put('/v1/kv/a?ns=team', '1'));
  const prune = (address) => migrate('-from', address, '-http-addr', target.url, '-prune');
  t.notMatch((await prune(await standIn(t))).stderr, 'Deleted');
  const { code, stderr } = await prune(other.url);
  t.equal(code, 0);
  t.same(stderr.match(/^Deleted.*/gm), ['Deleted, of the keys in team: "a"', 'Deleted, of the namespaces: "own"']);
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

t.test('what Consul has revoked fails the comparison, is named in full, and goes with -prune', async (t) => {
  const revoked = await Promise.all(Array.from({ length: 21 }, () => make('acl/token', { Description: 'revoked' })));
  await configure(source, entry('service-intentions', 'db', { Sources: [{ Name: 'a', Action: 'allow' }] }));
  t.match(await migrate(), { code: 0 });
  await must(source.del('/v1/config/service-intentions/db'));
  t.match(await migrate(), { code: 1, stderr: /Only in Praetor.*service-intentions\/db.*-prune/s });
  for (const { AccessorID } of revoked) await must(source.del(`/v1/acl/token/${AccessorID}`));
  for (const path of ['config/ingress-gateway/in', 'config/service-splitter/web', 'config/service-resolver/web'])
    await must(source.del(`/v1/${path}`));
  for (const path of [`acl/role/${role.ID}`, `acl/policy/${policy.ID}`, `query/${query.ID}`, BINARY_KEY])
    await must(source.del(`/v1/${path}`));
  await must(source.put('/v1/catalog/deregister', { Node: 'Db' }));
  const unpruned = await migrate();
  t.equal(unpruned.code, 1);
  t.equal(unpruned.stderr.match(/Only in Praetor, of the tokens/g).length, 21);
  t.match(await migrate('-prune', '-dry-run'), {
    code: 0,
    stdout: /To delete.*tokens +\d+ +0 +0 +21 /s,
    stderr: 'Would delete, of the keys: "new-here"',
  });
  const statusOfRevoked = async () => (await as(http, revoked[0].SecretID).get('/v1/acl/token/self')).status;
  t.equal(await statusOfRevoked(), 200);
  t.match(await migrate('-prune'), { code: 0, stdout: '0 different or missing, 0 only in Praetor' });
  t.equal(await statusOfRevoked(), 403);
  t.same((await root.get('/v1/kv/?keys')).json, ['app/', 'app/a', 'other']);
});

t.test("-prune spares the caller, the first token, agents' nodes and what was skipped", async (t) => {
  const put = async (path, body) => (await must(root.put(`/v1/${path}`, body))).json;
  const admins = await put('acl/role', { Name: 'admins', Policies: [{ Name: 'global-management' }] });
  const caller = await put('acl/token', { Roles: [{ ID: admins.ID }] });
  const agent = (await source.get('/v1/agent/self')).json.Config.NodeName;
  await register(root, agent);
  await must(root.post('/v1/query', { Name: 'brief', Service: { Service: 'pg' } }));
  const run = await migrate('-prune', '-token', caller.SecretID);
  t.match(run, { code: 0, stdout: '0 only in Praetor' });
  t.notMatch(run.stderr, 'Deleted');
  t.same((await root.get('/v1/catalog/nodes')).json.map(({ Node }) => Node).sort(), [agent, 'me'].sort());
});

t.test('intentions that the source does not keep as entries are skipped, and not pruned', async (t) => {
  await configure(source, entry('service-intentions', 'old', { Sources: [{ Name: 'a', Action: 'deny' }] }));
  t.match(await migrate('-prune'), { code: 0 });
  const older = createServer(async ({ url, headers }, response) => {
    const { status, bytes } = url.startsWith('/v1/config/service-intentions')
      ? { status: 500, bytes: 'invalid config entry kind: service-intentions' }
      : await as(httpClient(from), headers['x-consul-token']).get(url);
    response.writeHead(status, { 'Content-Type': 'application/json' }).end(bytes);
  });
  t.match(await migrate('-prune', '-from', `127.0.0.1:${await listening(t, older)}`), {
    code: 0,
    stdout: '0 different or missing',
  });
  t.equal((await root.get('/v1/config/service-intentions/old')).status, 200);
});

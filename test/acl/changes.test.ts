// A change of permissions takes effect on whatever is already under way, on every agent.
import { once } from 'node:events';
import { get } from 'node:http';
import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { as, DENY, guardedServer, managing, ROOT, rule } from '../support/acl.js';
import { PATIENCE_MS, PORTS, TestCluster } from '../support/cluster.js';
import { instance, lookUp, must, passingNodes, register } from '../support/discovery.js';
import { collect } from '../support/server.js';
import { streamFor } from '../support/streams.js';

const SEE_WEB = rule('service', 'web', 'read') + rule('node_prefix', '', 'read');

t.test('a token is void from the moment that it expires, and is then reaped', async (t) => {
  const clock = new FakeClock();
  const { root, grant, url } = await guardedServer(t, { clock });
  const user = await grant(rule('key', 'a', 'read'), '', { ExpirationTTL: '1m' });
  const { index } = await user.get('/v1/kv/a');
  const [parked, watch] = [
    user.get(`/v1/kv/a?index=${index}`),
    collect(createClient({ url, token: user.token }).watch(KvEntry)),
  ];
  await waitFor(() => watch.events.length);
  clock.advance(59_000);
  t.equal((await user.get('/v1/kv/a')).status, 404);
  // The date moves, but no timer fires, as when there is no leader to reap it.
  const { now } = clock;
  clock.now = () => new Date(now.call(clock).getTime() + 1000);
  t.match([await user.get('/v1/kv/a'), await parked], [{ status: 403, text: 'ACL not found' }, { status: 403 }]);
  t.notMatch((await root.get('/v1/acl/tokens')).text, user.created.AccessorID);
  clock.now = now;
  clock.advance(1000);
  await waitFor(async () => (await root.get(`/api/acl/v1/token/${user.created.AccessorID}`)).status === 404);
  t.equal((await waitFor(() => watch.error)).code, 'permission_denied');
});

t.test('with enable_key_list_policy, every endpoint wants "list", and its loss ends streams and watches', async (t) => {
  const config = 'acl { enable_key_list_policy = true } kv { history = 2 }';
  const { root, grant, url } = await guardedServer(t, { config });
  for (const value of ['1', '2']) await must(root.put('/v1/kv/app/a?ttl=1h', value));
  const user = await grant(rule('key_prefix', 'app/', 'list'));
  const lists = [
    '/v1/kv/app/?keys',
    '/api/kv/v1/entry?name_prefix=app/',
    '/api/kv/v1/expiry?name_prefix=app/',
    '/api/kv/v1/version?name_prefix=5:app/a:',
  ];
  for (const path of lists) t.match(await user.get(path), { status: 200, text: 'app/a' }, path);
  for (const path of ['kv/v1/entry', 'kv/v1/version?name_prefix=3:app/', 'session/v1/lockdelay', 'kv/v1/entry?stream'])
    t.equal((await user.get(`/api/${path}`)).status, 403, path);

  const stream = await streamFor(t, url, '/v1/kv/app/?stream', { 'X-Consul-Token': user.token });
  const watch = collect(createClient({ url, token: user.token }).watch(KvEntry, { prefix: 'app/' }));
  await Promise.all([stream.next(), waitFor(() => watch.events.length === 2)]);
  await user.regrant(rule('key_prefix', 'app/', 'read'));
  await waitFor(() => stream.hasEnded && watch.ended);
  t.match([stream.events.at(-1).name, watch.error], ['error', { code: 'permission_denied' }]);
  for (const path of lists) t.equal((await user.get(path)).status, 403, path);
  t.equal((await user.get('/api/kv/v1/entry/app/a')).status, 200);
});

t.test('links to what was deleted are mended', async (t) => {
  const { root, make } = await guardedServer(t);
  const { ID } = await make('acl/policy', { Name: 'p' });
  const role = await make('acl/role', { Name: 'r', Policies: [{ ID }] });
  const gone = await make('acl/role', { Name: 'gone' });
  const { AccessorID } = await make('acl/token', { Policies: [{ ID }], Roles: [{ ID: gone.ID }, { ID: role.ID }] });
  await make('namespace', { Name: 'team', ACLs: { PolicyDefaults: [{ ID }], RoleDefaults: [{ ID: gone.ID }] } });
  for (const path of [`policy/${ID}`, `role/${gone.ID}`]) await must(root.del(`/v1/acl/${path}`));
  for (const path of [`acl/v1/token/${AccessorID}`, `acl/v1/role/${role.ID}`, 'tenancy/v1/namespace/team'])
    await waitFor(async () => !new RegExp(`${ID}|${gone.ID}`).test((await must(root.get(`/api/${path}`))).text));
  t.match((await root.get(`/v1/acl/token/${AccessorID}`)).json, { Roles: [{ Name: 'r' }] });
});

t.test('in a cluster with a client agent', async (t) => {
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', DENY]).start();
  const { leader, followers } = await cluster.settled();
  const { root, make, grant } = managing(leader.http);
  await waitFor(() => must(root.get('/v1/acl/token/self')));
  const own = await make('acl/token', { NodeIdentities: [{ NodeName: 'c1', Datacenter: 'dc1' }] });
  const config = `acl { enabled = true default_policy = "deny" enable_token_persistence = true tokens { agent = "${own.SecretID}" agent_recovery = "rescue" } }`;
  const client = await cluster.addClient('-hcl', config).start();
  const eventually = (probe) => waitFor(probe, PATIENCE_MS);
  await eventually(async () =>
    (await root.get('/v1/catalog/nodes')).json.some(({ Node, TaggedAddresses }) => Node === 'c1' && TaggedAddresses),
  );
  await register(root, 'far', instance('web'));

  await t.test('a revoked token ends its parked queries, copies and streams', async (t) => {
    for (const agent of [followers[0], client]) {
      const user = await grant(SEE_WEB + rule('agent_prefix', '', 'read'));
      const http = as(agent.http, user.token);
      const { index } = await must(http.get('/v1/health/service/web?cached'));
      const [monitor] = await once(get(`${agent.url}/v1/agent/monitor?token=${user.token}`), 'response');
      const [log, watch] = [
        collect(monitor),
        collect(createClient({ url: agent.url, token: user.token }).watch(KvEntry)),
      ];
      const parked = http.get(`/v1/health/service/web?index=${index}`);
      await waitFor(() => watch.events.length);
      await user.revoke();
      t.equal((await parked).status, 403);
      await eventually(() => log.ended && watch.error?.code === 'permission_denied');
      for (const path of ['health/service/web?cached', 'agent/self'])
        await eventually(async () => (await http.get(`/v1/${path}`)).status === 403);
    }
  });

  await t.test("a changed policy reaches a client's copies, though no index of theirs has moved", async (t) => {
    const user = await grant(SEE_WEB);
    const cached = () => as(client.http, user.token).get('/v1/health/service/web?cached');
    t.equal((await cached()).json.length, 1);
    for (const [rules, count] of [
      [rule('service', 'web', 'read'), 0],
      [SEE_WEB, 1],
    ]) {
      await user.regrant(rules);
      await waitFor(async () => (await cached()).json.length === count);
    }
  });

  await t.test("a prepared query's copy, which has no index, follows the token too", async (t) => {
    await must(root.post('/v1/query', { Name: 'q', Service: { Service: 'web' } }));
    const user = await grant(SEE_WEB);
    const cached = () => as(client.http, user.token).get('/v1/query/q/execute?cached');
    t.equal((await cached()).json.Nodes.length, 1);
    t.equal((await cached()).headers['x-cache'], 'HIT');
    await user.regrant('');
    await waitFor(async () => (await cached()).json.Nodes.length === 0);
    await user.revoke();
    await waitFor(async () => (await cached()).status === 403);
  });

  await t.test('a service is synced, and removed, with the token that registered it', async (t) => {
    const owner = as(client.http, (await make('acl/token', { ServiceIdentities: [{ ServiceName: 'db' }] })).SecretID);
    t.equal((await client.http.put('/v1/agent/service/register', { Name: 'db' })).status, 403);
    t.equal((await owner.put('/v1/agent/service/register', { Name: 'web' })).status, 403);
    await must(owner.put('/v1/agent/service/register', { Name: 'db', Check: { TTL: '1h', Status: 'passing' } }));
    await eventually(async () => (await passingNodes(root, 'db')).join() === 'c1');
    await must(owner.put('/v1/agent/service/deregister/db'));
    await eventually(async () => (await passingNodes(root, 'db')).length === 0);
    await make('event/fire/news');
    await eventually(async () => (await as(client.http, ROOT).get('/v1/event/list')).json.length === 1);
    t.strictSame((await client.http.get('/v1/event/list')).json, []);
  });

  await t.test("a client's default token serves its own callers only, and outlasts a restart", async (t) => {
    const { token: Token } = await grant(SEE_WEB);
    const resolved = async ({ host }) => (await lookUp(`${host}:${PORTS.dns}`, 'web.service.consul')).data;
    t.strictSame(await resolved(client), []);
    await must(as(client.http, 'rescue').put('/v1/agent/token/default', { Token }));
    await client.stop();
    await client.start();
    await eventually(async () => (await resolved(client)).length === 1);
    t.strictSame(
      [await passingNodes(client.http, 'web'), await passingNodes(leader.http, 'web'), await resolved(leader)],
      [['far'], [], []],
    );
  });

  await t.test('with no server, known tokens and the recovery token still open the agent', async (t) => {
    const known = as(client.http, ROOT);
    await must(known.get('/v1/agent/self'));
    await Promise.all(cluster.servers.map((server) => server.stop()));
    const statuses = [known, as(client.http, 'rescue'), as(client.http, 'other')].map(
      async (http) => (await http.get('/v1/agent/self')).status,
    );
    t.strictSame(await Promise.all(statuses), [200, 200, 503]);
  });
});

t.test('neither a letter case nor a reserved check ID gets round a rule', async (t) => {
  const { grant } = await guardedServer(t);
  const user = await grant(
    rule('session_prefix', '', 'write') + rule('session', 'me', 'deny') + rule('service', 'web', 'write'),
  );
  t.equal((await user.put('/v1/session/create', { Node: 'ME' })).status, 403);
  await must(user.put('/v1/agent/service/register', { Name: 'web' }));
  for (const ID of ['_node_maintenance', '_service_maintenance:db'])
    t.equal((await user.put('/v1/agent/check/register', { ID, Name: 'x', ServiceID: 'web', TTL: '1h' })).status, 400);
});

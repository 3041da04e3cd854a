import t from 'tap';
import { setFinalizer } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, rule } from '../support/acl.js';
import { agentFor, durable } from '../support/binary.js';
import { createSession, instance, lookUp, must, passingNodes, register } from '../support/discovery.js';
import { kvOp, setOp } from '../support/http.js';
import { scratchDirectory, serverFor, testType } from '../support/server.js';

t.test('keys, services, checks, sessions and DNS names are scoped, with or without ACLs', async (t) => {
  const options = { dataDir: scratchDirectory(), ports: { dns: 0 }, config: 'node_name = "me"' };
  const first = await serverFor(t, options);
  t.equal((await first.http.put('/v1/kv/a?ns=team')).status, 400);
  t.equal((await first.http.put('/v1/agent/service/register', { Name: 'web', Namespace: 'team' })).status, 400);
  await must(first.http.put('/v1/namespace', { Name: 'team' }));
  for (const [ns, Port] of [
    ['default', 1],
    ['team', 2],
  ]) {
    await must(first.http.put(`/v1/kv/a?ns=${ns}`, ns));
    await must(
      first.http.put(`/v1/agent/service/register?ns=${ns}`, {
        Name: 'web',
        Port,
        Check: { TTL: '1h', Status: 'passing' },
      }),
    );
  }
  await first.stop();

  const { http, addresses } = await serverFor(t, options);
  const json = async (path) => (await http.get(`/v1/${path}`)).json;
  t.match(await json('kv/?recurse&ns=*'), [
    { Key: 'a', Namespace: undefined },
    { Key: 'a', Namespace: 'team' },
  ]);
  t.match(await json('agent/services?ns=team'), { web: { Port: 2, Namespace: 'team' } });
  t.match(await json('health/node/me?ns=team'), [
    { CheckID: 'serfHealth' },
    { CheckID: 'service:web', Namespace: 'team' },
  ]);
  t.strictSame(
    (await json('health/service/web?ns=*')).map(({ Service, Checks }) => [Service.Port, Checks.length]),
    [
      [1, 2],
      [2, 2],
    ],
  );
  for (const [name, port] of [
    ['', 1],
    ['team.ns.', 2],
    ['team.ns.dc1.dc.', 2],
    ['team.dc1.', 2],
    ['*.ns.', undefined],
  ])
    t.equal((await lookUp(addresses.dns[0], `web.service.${name}consul`, 'SRV')).data[0]?.port, port, name);

  const session = await createSession(http, { Namespace: 'team', ServiceChecks: [{ ID: 'service:web' }] });
  t.equal((await http.put(`/v1/kv/lock?acquire=${session}`)).status, 500);
  t.equal((await http.put(`/v1/kv/lock?acquire=${session}&ns=team`)).json, true);
  await must(http.put('/v1/agent/check/fail/service:web'));
  t.strictSame([await passingNodes(http, 'web'), (await json('session/list?ns=team')).length], [[], 1]);
  await must(http.put('/v1/agent/maintenance?enable=true'));
  t.strictSame(await json('health/service/web?passing&ns=team'), [], "the node's checks count in every namespace");
  await must(http.put('/v1/agent/service/deregister/web?ns=team'));
  t.strictSame([(await json('catalog/service/web?ns=*')).length, await json('session/list?ns=*')], [1, []]);
});

t.test('the namespace comes from the body, then ?ns, then the header, then the token', async (t) => {
  const { root, make, grant } = await guardedServer(t);
  for (const Name of ['body', 'query', 'header', 'token']) await make('namespace', { Name });
  const { ID } = await make('acl/policy', { Name: 'all', Rules: `namespace_prefix "" { acl = "write" }` });
  await make('namespace/token', { ACLs: { PolicyDefaults: [{ ID }] } });
  const user = await grant('', 'token');
  const header = { 'X-Consul-Namespace': 'header' };
  const placeOf = async (search, body, headers?) =>
    (await user.put(`/v1/acl/role${search}`, { Name: 'r', ...body }, headers)).json.Namespace;
  t.strictSame(
    [
      await placeOf('?ns=query', { Namespace: 'body' }, header),
      await placeOf('?ns=query', {}, header),
      await placeOf('', {}, header),
      await placeOf('', {}),
    ],
    ['body', 'query', 'header', 'token'],
  );
  t.equal((await root.get('/v1/acl/roles?ns=*')).json.length, 4);
  t.equal((await root.put('/v1/acl/role?ns=*', { Name: 'r' })).status, 400);
});

t.test('rules reach only the namespaces that they name, and defaults count where its own say nothing', async (t) => {
  const { root, make, grant } = await guardedServer(t);
  for (const Name of ['team-a', 'team-b', 'other']) await make('namespace', { Name });
  for (const ns of ['default', 'team-a', 'team-b', 'other'])
    for (const key of ['k', 'own']) await make(`kv/${key}?ns=${ns}`);
  const readable = async (user) =>
    (await user.get('/v1/kv/k?recurse&ns=*')).json.map(({ Namespace = 'default' }) => Namespace);
  const all = (policy) => rule('key_prefix', '', policy);
  t.strictSame(await readable(await grant(all('read'))), ['default']);
  t.strictSame(await readable(await grant(all('read'), 'team-b')), ['team-b']);
  const wide = await grant(`namespace_prefix "team-" { ${all('write')} } namespace "team-b" { ${all('deny')} }`);
  t.strictSame(await readable(wide), ['team-a']);
  t.strictSame(
    (await wide.get('/v1/namespaces')).json.map(({ Name }) => Name),
    ['default', 'team-a', 'team-b'],
  );
  t.equal((await wide.del('/v1/kv/?recurse&ns=team-b')).status, 403);
  t.equal((await wide.put('/v1/txn', [kvOp('delete', 'k', { Namespace: 'other' })])).status, 409);

  await make('acl/policy', { Name: 'fallback', Rules: `namespace "team-a" { ${all('write')} }` });
  await make('acl/role', { Name: 'fallback', Policies: [{ Name: 'fallback' }] });
  const member = await grant(rule('key', 'own', 'read'), 'team-a');
  const writes = async () => [(await member.put('/v1/kv/k')).status, (await member.put('/v1/kv/own')).status];
  t.strictSame(await writes(), [403, 403]);
  await make('namespace/team-a', { ACLs: { RoleDefaults: [{ Name: 'fallback' }] } });
  t.strictSame(await writes(), [200, 403]);

  const admin = await grant('acl = "write"', 'team-a');
  for (const Rules of [
    'operator = "read"',
    rule('node', 'me', 'write'),
    rule('namespace', 'team-b', 'write'),
    rule('event', 'e', 'read'),
    'partition "default" { acl = "write" }',
  ])
    t.equal((await admin.put('/v1/acl/policy', { Name: 'p', Rules })).status, 400, Rules);
  for (const path of ['snapshot', 'acl/tokens?ns=team-b', 'acl/tokens?ns=default', 'acl/list'])
    t.equal((await admin.get(`/v1/${path}`)).status, 403, path);
  t.strictSame(
    new Set((await admin.get('/v1/acl/tokens?ns=*')).json.map(({ Namespace }) => Namespace)),
    new Set(['team-a']),
  );
  await register(root, 'n', { ...instance('web'), Namespace: 'team-b' });
  const service = as(
    root,
    (await must(admin.put('/v1/acl/token', { ServiceIdentities: [{ ServiceName: 'web' }] }))).json.SecretID,
  );
  t.strictSame((await root.get('/v1/catalog/service/web?ns=team-b', { 'X-Consul-Token': service.token })).json, []);
});

t.test(
  'a deleted namespace is void at once, waits for finalizers, and is then gone with all that was in it',
  async (t) => {
    const Held = testType('Held');
    const { root, make, grant, client, logged } = await guardedServer(t, { modules: [{ types: [Held] }] });
    await make('namespace', { Name: 'team' });
    const member = await grant(rule('key_prefix', '', 'write'), 'team');
    await register(root, 'n', { ...instance('web'), Namespace: 'team' });
    await must(member.put(`/v1/kv/lock?acquire=${await createSession(root, { Namespace: 'team' })}`));
    await client.write(Held, { namespace: 'team', name: 'a', data: {}, metadata: { finalizers: 'mine' } });
    const parked = root.get(`/v1/namespace/team?index=${(await root.get('/v1/namespace/team')).index}`);

    await must(root.del('/v1/namespace/team'));
    t.match((await parked).json, { DeletedAt: /^\d{4}-/ });
    t.strictSame([(await member.get('/v1/kv/lock')).status, (await root.put('/v1/kv/new?ns=team')).status], [403, 400]);
    t.equal((await root.put('/v1/namespace', { Name: 'team', Description: 'again' })).status, 400);
    await root.put('/api/tenancy/v1/namespace/team', { data: {}, metadata: { finalizers: '' } });
    await waitFor(
      async () =>
        (await root.get('/api/tenancy/v1/namespace/team')).json.status['tenancy/teardown'].conditions[0].message ===
        Held.id,
    );
    await setFinalizer(client, Held, await client.read(Held, { namespace: 'team', name: 'a' }), 'mine', false);
    await waitFor(async () => (await root.get('/v1/namespace/team')).status === 404);
    for (const { type } of (await root.get('/api')).json.types.filter(({ scope }) => scope === 'namespace'))
      t.strictSame(
        (await root.get(`/api/${type.group}/v1/${type.kind.toLowerCase()}?ns=team`)).json.resources,
        [],
        type.kind,
      );
    t.equal((await root.del('/v1/namespace/default')).status, 400);
    t.strictSame(logged, []);
  },
);

t.test('the emptying goes on after a crash', async (t) => {
  /** Resolves to whether there was work left for the second run, which is a race with the kill. */
  const crash = async () => {
    const args = [...durable(scratchDirectory()), '-hcl', 'telemetry { prometheus_retention_time = "1m" }'];
    const first = await agentFor(t, args);
    await must(first.http.put('/v1/namespace', { Name: 'big' }));
    await must(first.http.put('/v1/kv/kept', 'yes'));
    for (let n = 0; n < 200; n++) {
      const writes = Array.from({ length: 100 }, (_, k) => setOp(`${n}/${k}`, 'v'));
      await must(first.http.put('/v1/txn?ns=big', writes));
    }
    await must(first.http.del('/v1/namespace/big'));
    await first.stop();
    const { http } = await agentFor(t, args);
    await waitFor(async () => (await http.get('/v1/namespace/big')).status === 404, 60_000);
    t.strictSame((await http.get('/v1/kv/?keys&ns=*')).json, ['kept']);
    return /^consul_raft_apply \d\d/m.test((await http.get('/v1/agent/metrics?format=prometheus')).text);
  };
  t.ok((await crash()) || (await crash()) || (await crash()), 'there was work left for the second run');
});

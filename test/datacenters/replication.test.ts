// Secondary datacenters, with ACLs and TLS.
import t from 'tap';
import { as, DENY, managing, ROOT, rule } from '../support/acl.js';
import { eventually, startDatacenter } from '../support/datacenters.js';
import { instance, must, register } from '../support/discovery.js';
import { makePki } from '../support/tls.js';

const pki = await makePki(...[1, 2, 3, 4].map((n) => `-server -dc dc${n}`), '-client');
const tls = (stem) => `tls { defaults { ${pki.files(stem)} verify_incoming = true verify_server_hostname = true } }`;
const secured = (n, acl) =>
  `${tls(`dc${n}-server-consul-0`)} primary_datacenter = "dc1" acl { enabled = true default_policy = "deny" ${acl} }`;
const LIMIT = '/v1/config/control-plane-request-limit';
const READ_A = rule('key', 'a', 'read');

const primary = await startDatacenter(t, 'dc1', { config: `${secured(1, '')} ${DENY}` });
const { root, make, grant } = managing(primary.http);
await eventually(() => must(root.get('/v1/acl/token/self')));
const copier = await grant('acl = "write"');
const statusOf = async (http, token, path = '/v1/kv/a') => (await as(http, token).get(path)).status;
const reaches = (http, token, status, path?) => eventually(async () => (await statusOf(http, token, path)) === status);

t.test('a secondary cluster that copies tokens', async (t) => {
  const early = await grant(READ_A);
  const secondary = await startDatacenter(t, 'dc2', {
    peer: primary,
    servers: 3,
    config: secured(2, 'enable_token_replication = true'),
  });
  const [{ http }] = (await secondary.cluster.settled()).followers;
  const there = managing(http);
  const replication = async () => (await must(http.get('/v1/acl/replication'))).json;

  await t.test("until it has a replication token it says so, and goes by the primary's word", async (t) => {
    t.match(
      await eventually(async () => /may not read/.test((await replication()).LastErrorMessage) && replication()),
      {
        Enabled: true,
        Running: true,
        SourceDatacenter: 'dc1',
        ReplicationType: 'tokens',
        ReplicatedTokenIndex: 0,
        LastSuccess: '0001-01-01T00:00:00Z',
      },
    );
    t.equal(await statusOf(http, early.token), 404);
    for (const server of secondary.cluster.servers)
      await must(as(server.http, ROOT).put('/v1/agent/token/replication', { Token: copier.token }));
    const { index } = await root.get('/v1/acl/tokens');
    await eventually(async () => (await replication()).ReplicatedTokenIndex >= index);
    await eventually(async () => (await replication()).LastSuccess > '2000');
    const listed = async (caller) =>
      (await caller.get('/v1/acl/tokens')).json.map(({ CreateIndex, ModifyIndex, ...token }) => token);
    t.strictSame(await listed(there.root), await listed(root));
  });

  await t.test('reads and writes cross, under the ACLs and inside TLS', async (t) => {
    await must(root.put('/v1/kv/crossing?dc=dc2', 'eastward'));
    await must(there.root.put('/v1/kv/crossing?dc=dc1', 'westward'));
    t.strictSame(
      [(await there.root.get('/v1/kv/crossing?raw')).text, (await there.root.get('/v1/kv/crossing?raw&dc=dc1')).text],
      ['eastward', 'westward'],
    );
    for (const token of ['', early.token]) t.equal(await statusOf(http, token, '/v1/kv/crossing?dc=dc1'), 403);
    t.ok(primary.line.heard.length > 1000);
    t.notMatch(primary.line.heard, /westward|praetor 1/);
  });

  await t.test(
    'policies, roles, namespaces and config entries follow the primary, wherever they are written',
    async (t) => {
      const user = await there.grant(READ_A);
      await must(root.get(`/v1/acl/policy/${user.policy.ID}`));
      t.equal(await statusOf(http, user.token), 404, 'it can be used at once');
      const parked = as(http, user.token).get(`/v1/kv/a?index=${(await user.get('/v1/kv/a')).index}`);
      await user.regrant('');
      t.equal((await parked).status, 403);
      const role = await there.make('acl/role', { Name: 'r', Policies: [{ ID: early.policy.ID }] });
      await there.make('namespace', { Name: 'team', ACLs: { RoleDefaults: [{ ID: role.ID }] } });
      await there.make('config', { Kind: 'control-plane-request-limit', Name: 'a', Mode: 'disabled' });
      const paths = [
        '/v1/acl/role/name/r',
        '/v1/namespace/team',
        '/v1/acl/policy/name/namespace-management?ns=team',
        `${LIMIT}/a`,
      ];
      for (const path of paths) await reaches(http, ROOT, 200, path);
      t.equal((await there.root.get('/v1/acl/policies?ns=team')).json.length, 1);
      await there.make('kv/a?ns=team');
      for (const path of [`/v1/acl/role/${role.ID}`, '/v1/namespace/team', `${LIMIT}/a`])
        await must(there.root.del(path));
      for (const path of [...paths, '/v1/kv/a?ns=team']) await reaches(http, ROOT, 404, path);
    },
  );

  await t.test('two policies can swap their names, and a copy cannot be changed in place', async (t) => {
    const [a, b] = [await make('acl/policy', { Name: 'a' }), await make('acl/policy', { Name: 'b' })];
    await reaches(http, ROOT, 200, '/v1/acl/policy/name/b');
    primary.line.cut();
    for (const [{ ID }, Name] of [
      [a, 'c'],
      [b, 'a'],
      [a, 'b'],
    ])
      await make(`acl/policy/${ID}`, { Name });
    primary.line.heal();
    await eventually(async () => (await there.root.get('/v1/acl/policy/name/a')).json.ID === b.ID);
    const item = `/api/acl/v1/policy/${a.ID}`;
    for (const answer of [
      await there.root.put(item, { data: { name: 'x' } }),
      await there.root.del(item),
      await there.root.put(`/api/acl/v1/token/${crypto.randomUUID()}`, { data: {} }),
    ])
      t.match(answer, { status: 412, text: 'change it in dc1' });
    t.match(await http.put('/v1/acl/bootstrap'), { status: 403, text: 'no longer allowed' });
  });

  await t.test('a local token counts only where it was made', async (t) => {
    const body = { Local: true, Policies: [{ ID: early.policy.ID }] };
    const [own, theirs] = [await there.make('acl/token', body), await make('acl/token', body)];
    const marker = await grant(READ_A);
    await reaches(http, marker.token, 404);
    t.strictSame(
      [
        await statusOf(http, own.SecretID),
        await statusOf(primary.http, own.SecretID),
        await statusOf(http, theirs.SecretID),
      ],
      [404, 403, 403],
    );
    t.match(
      await as(http, own.SecretID).get('/v1/kv/a?dc=dc1'),
      { status: 403, text: 'Permission denied' },
      'it crosses as no token',
    );
    const copy = await there.make(`acl/token/${own.AccessorID}/clone`, {});
    await must(there.root.del(`/v1/acl/token/${own.AccessorID}`));
    t.strictSame([await statusOf(http, own.SecretID), await statusOf(http, copy.SecretID)], [403, 404]);
  });

  await t.test(
    'with the primary cut off it keeps serving, also under a new leader, and catches up after',
    async (t) => {
      const doomed = await grant(READ_A);
      await reaches(http, doomed.token, 404);
      const cutAt = new Date().toISOString().slice(0, 19);
      primary.line.cut();
      await doomed.revoke();
      const late = await grant(READ_A);
      await (await secondary.cluster.leader()).stop();
      await secondary.cluster.leader();
      await eventually(() => there.make('kv/b', 'during'));
      t.strictSame([await statusOf(http, doomed.token), await statusOf(http, late.token)], [404, 403]);
      t.equal((await there.root.put('/v1/acl/policy', { Name: 'refused' })).status, 503);
      await there.make('acl/token', { Local: true });
      await eventually(async () => (await replication()).LastError >= cutAt);
      primary.line.heal();
      await reaches(http, late.token, 404);
      t.equal(await statusOf(http, doomed.token), 403);
      await eventually(async () => {
        const { LastSuccess, LastError } = await replication();
        return LastSuccess >= LastError;
      });
    },
  );
});

t.test('secondaries that do not copy tokens', async (t) => {
  const start = (n, policy) =>
    startDatacenter(t, `dc${n}`, {
      peer: primary,
      config: secured(n, `down_policy = "${policy}" tokens { replication = "${copier.token}" }`),
    });
  const [caching, denying, allowing] = await Promise.all([
    start(2, 'extend-cache'),
    start(3, 'deny'),
    start(4, 'allow'),
  ]);
  const { http } = caching;
  const client = await caching.cluster
    .addClient('-datacenter=dc2', '-hcl', tls('dc1-client-consul-0'), '-hcl', 'acl { enabled = true }')
    .start();
  const user = await grant(READ_A);
  for (const each of [caching, denying, allowing, client]) await reaches(each.http, user.token, 404);

  await t.test('ask the primary at the first use of one, and follow it from then on', async (t) => {
    const scoped = await make('acl/policy', { Name: 'only-dc2', Rules: READ_A, Datacenters: ['dc2'] });
    const [narrow, local] = [
      await make('acl/token', { Policies: [{ ID: scoped.ID }] }),
      await make('acl/token', { Local: true, Policies: [{ ID: scoped.ID }] }),
    ];
    t.strictSame(
      [
        await statusOf(http, narrow.SecretID),
        await statusOf(denying.http, narrow.SecretID),
        await statusOf(http, local.SecretID),
        await statusOf(http, 'unknown'),
        await statusOf(http, ''),
      ],
      [404, 403, 403, 403, 403],
    );
    const parked = as(http, narrow.SecretID).get(`/v1/kv/a?index=${(await as(http, ROOT).get('/v1/kv/a')).index}`);
    await must(as(http, ROOT).del(`/v1/acl/token/${narrow.AccessorID}`));
    t.match(await parked, { status: 403, text: 'ACL not found' });
    t.equal((await as(client.http, user.token).get('/v1/acl/token/self')).json.AccessorID, user.created.AccessorID);
    t.match(await as(http, ROOT).put('/v1/acl/token', { Local: true }), {
      status: 400,
      text: 'Local tokens are disabled',
    });
    await eventually(async () => (await http.get('/v1/acl/replication')).json.LastSuccess > '2');
    t.match((await http.get('/v1/acl/replication')).json, { ReplicationType: 'policies', Running: true });
    for (const kind of ['borrowedtoken', 'token'])
      t.strictSame((await as(http, ROOT).get(`/api/acl/v1/${kind}`)).json.resources, []);
  });

  await t.test('run a query with its own token, here and in a failover', async (t) => {
    const { token: Token } = await grant(rule('service', 'web', 'read') + rule('node_prefix', '', 'read'));
    await register(root, 'far', instance('web'));
    await must(
      as(http, ROOT).post('/v1/query', {
        Name: 'q',
        Token,
        Service: { Service: 'web', Failover: { Datacenters: ['dc1'] } },
      }),
    );
    t.match((await client.http.get('/v1/query/q/execute')).json, {
      Datacenter: 'dc1',
      Nodes: [{ Node: { Node: 'far' } }],
    });
  });

  await t.test('go by their down_policy while the primary is away', async (t) => {
    const unseen = await grant(READ_A);
    await primary.server.stop();
    await Promise.all([
      reaches(denying.http, user.token, 403),
      reaches(allowing.http, user.token, 404, '/v1/kv/other'),
    ]);
    await caching.server.stop();
    await caching.server.start();
    t.strictSame(
      [
        await statusOf(http, user.token),
        await statusOf(http, user.token, '/v1/kv/other'),
        await statusOf(http, unseen.token),
      ],
      [404, 403, 403],
    );
    t.equal(await statusOf(allowing.http, 'unknown'), 404);
    t.equal(
      (await as(allowing.http, 'unknown').put(`/api/acl/v1/token/${crypto.randomUUID()}`, { data: { local: true } }))
        .status,
      403,
      'but never to manage ACLs',
    );
    await primary.server.start();
    await Promise.all([
      reaches(http, unseen.token, 404),
      reaches(denying.http, user.token, 404),
      reaches(allowing.http, 'unknown', 403),
    ]);
  });
});

t.test('a datacenter that becomes a secondary keeps the namespaces that it had', async (t) => {
  const first = await startDatacenter(t, 'first');
  const second = await startDatacenter(t, 'second', { peer: first });
  await must(second.http.put('/v1/namespace', { Name: 'own' }));
  await must(second.http.put('/v1/kv/a?ns=own', 'kept'));
  await must(first.http.put('/v1/namespace', { Name: 'shared' }));
  await second.server.stop();
  await second.server.start('-hcl', 'primary_datacenter = "first"');
  await second.server.until('/v1/namespace/shared');
  t.match(
    [(await second.http.get('/v1/kv/a?ns=own&raw')).text, (await second.http.get('/v1/namespace/own')).json],
    ['kept', { DeletedAt: undefined }],
  );
  await first.server.stop();
  await first.server.start('-hcl', 'primary_datacenter = "second"');
  await eventually(async () => /disagree/.test((await first.http.put('/v1/namespace', { Name: 'loop' })).text));
});

t.test('only a deletion in the primary takes data from a secondary, and old copies never count again', async (t) => {
  const first = await startDatacenter(t, 'first', { config: DENY });
  const copying = `primary_datacenter = "first" acl { enabled = true default_policy = "deny" tokens { replication = "${ROOT}" } }`;
  const second = await startDatacenter(t, 'second', {
    peer: first,
    config: `${copying} acl { enable_token_replication = true }`,
  });
  const [here, there] = [managing(first.http), managing(second.http)];
  const revoked = await eventually(() => here.grant(READ_A));
  for (const Name of ['kept', 'reused']) {
    await here.make('namespace', { Name });
    await eventually(() => there.make(`kv/a?ns=${Name}`, 'old'));
  }
  const local = await there.make('acl/token', { Local: true, Policies: [{ ID: revoked.policy.ID }] });

  first.line.cut();
  await must(here.root.del('/v1/namespace/reused'));
  await eventually(() => here.make('namespace', { Name: 'reused', Description: 'new' }));
  first.line.heal();
  await eventually(async () => (await there.root.get('/v1/namespace/reused')).json.Description === 'new');
  t.equal(await statusOf(second.http, ROOT, '/v1/kv/a?ns=reused'), 404);

  const { bytes } = await here.root.get('/v1/snapshot');
  await first.server.stop();
  first.server.wipe();
  await first.server.start(`-retry-join-wan=${second.wanHost}`);
  await reaches(second.http, local.SecretID, 403);
  await must(here.root.put('/v1/snapshot', bytes));
  await reaches(second.http, local.SecretID, 404);
  t.equal((await there.root.get('/v1/kv/a?ns=kept&raw')).text, 'old');

  await second.server.stop();
  await second.server.start('-hcl', 'acl { enable_token_replication = false }');
  await revoked.revoke();
  await eventually(async () => (await second.http.get('/v1/acl/replication')).json.LastSuccess > '2');
  await Promise.all([first.server.stop(), second.server.stop()]);
  await second.server.start();
  t.equal(await statusOf(second.http, revoked.token), 403);
});

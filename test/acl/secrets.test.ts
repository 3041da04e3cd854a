import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Token } from '../../internal/modules/acl/index.js';
import { createClient } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, guardedServer, managing, ROOT, rule } from '../support/acl.js';
import { agentFor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { collect, scratchDirectory } from '../support/server.js';

const GLOBAL_MANAGEMENT = '00000000-0000-0000-0000-000000000001';
const auditTo = (path, more = '') => `audit { enabled = true sink "main" { path = "${path}" ${more} } }`;
const linesOf = (path) =>
  readFileSync(path, 'utf8')
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

t.test('no secret is in a log, a metric, an error, a list or a watch', async (t) => {
  const audit = join(scratchDirectory(), 'audit.json');
  const [clientSecret, reviewer, rescue, wrong] = [
    'client-secret-1',
    'reviewer.jwt.secret',
    'rescue-secret-1',
    crypto.randomUUID(),
  ];
  const config = `${DENY} ${auditTo(audit)} log_level = "trace" telemetry { prometheus_retention_time = "1m" }
    acl { tokens { agent_recovery = "${rescue}" agent = "${ROOT}" } } service { name = "refused" token = "${wrong}" }`;
  const agent = await agentFor(t, ['-dev', '-hcl', config]);
  const { root, make, grant } = managing(agent.http);
  const reader = await grant(
    `acl = "read" operator = "read" ${['agent', 'query', 'node', 'service'].map((kind) => rule(`${kind}_prefix`, '', 'read')).join('')}`,
  );
  const watch = collect(createClient({ url: `http://${agent.address}`, token: reader.token }).watch(Token));
  const user = await grant(rule('service', 'web', 'write'));
  const legacy = (await make('acl/create', { ID: 'legacy-secret-1' })).ID;
  await must(user.put('/v1/agent/service/register', { Name: 'web', Check: { TTL: '1h' } }));
  const query = (await must(root.post('/v1/query', { Name: 'q', Token: user.token, Service: { Service: 'web' } }))).json
    .ID;
  const oidc = {
    OIDCDiscoveryURL: 'http://127.0.0.1:1',
    OIDCClientID: 'c',
    oidc_client_secret: clientSecret,
    AllowedRedirectURIs: ['http://localhost/'],
  };
  await make('acl/auth-method', { Name: 'o', Type: 'oidc', MaxTokenTTL: '1h', Config: oidc });
  await make('acl/auth-method', {
    Name: 'k',
    Type: 'kubernetes',
    Config: { Host: '127.0.0.1:1', ServiceAccountJWT: reviewer },
  });

  const shown = [];
  const { AccessorID } = user.created;
  const { types } = (await reader.get('/api')).json;
  for (const path of [
    ...['tokens', `token/${AccessorID}?expanded`, 'auth-methods', 'auth-method/o', 'auth-method/k'].map(
      (each) => `/v1/acl/${each}`,
    ),
    ...['self', 'services', 'checks', 'metrics', 'metrics?format=prometheus'].map((each) => `/v1/agent/${each}`),
    ...['', `/${query}`, '/q/explain', '/q/execute'].map((each) => `/v1/query${each}`),
    ...types.map(({ type }) => `/api/${type.group}/v1/${type.kind.toLowerCase()}`),
  ]) {
    shown.push((await must(reader.get(path))).text);
  }
  t.strictSame(
    (await reader.get(`/api/acl/v1/token?filter=data.secret!="<hidden>"`.replaceAll('"', '%22'))).json.resources,
    [],
  );
  t.notMatch((await root.get('/api/acl/v1/authmethod')).text, 'flowKey');
  const failures = [
    agent.http.get(`/v1/kv/a?token=${wrong}&index=x`),
    agent.http.get(`/v1/kv/a?token=${user.token}`),
    as(agent.http, rescue).get('/v1/kv/a'),
    reader.get(`/v1/acl/token/${user.token}`),
    reader.del(`/v1/acl/token/${user.token}`),
    reader.put(`/v1/acl/clone/${legacy}`),
    reader.get('/v1/acl/list'),
    reader.get('/v1/snapshot'),
    root.put('/v1/acl/token', { SecretID: user.token }),
    root.put('/v1/acl/token', `{"SecretID": "${user.token}" x}`),
    root.put(`/v1/acl/token/${AccessorID}`, { SecretID: wrong }),
    root.put('/v1/acl/update', { ID: user.token }),
    root.put('/v1/acl/auth-method/o', { MaxTokenTTL: '1h', Config: { ...oidc, OIDCClientID: 5 } }),
    root.post('/v1/acl/login', { AuthMethod: 'k', BearerToken: wrong }),
    root.post('/v1/acl/oidc/auth-url', { AuthMethod: 'o', RedirectURI: 'http://localhost/' }),
  ];
  for (const { status, text } of await Promise.all(failures)) {
    t.ok(status >= 400, text);
    shown.push(text);
  }
  await must(agent.http.get(`/v1/acl/info/${legacy}`));
  await must(root.del(`/v1/acl/token/${user.token}`));
  await reader.get(`/api/acl/v1/token/${user.token}`);
  await reader.get(`/v1/acl/policy/${user.token}`);
  await user.revoke();
  await waitFor(() => watch.events.at(-1)?.kind === 'delete' && agent.stdout.includes('refused an entry'));
  await agent.stop('SIGTERM');

  const places = {
    answers: shown.join(),
    watch: JSON.stringify(watch.events, (_, value) => (typeof value === 'bigint' ? 0 : value)),
    log: agent.stdout + agent.stderr,
    audit: readFileSync(audit, 'utf8'),
  };
  for (const [place, text] of Object.entries(places)) {
    t.ok(text.length > 500, place);
    t.strictSame(
      [ROOT, user.token, reader.token, legacy, clientSecret, reviewer, rescue, wrong].filter((secret) =>
        text.includes(secret),
      ),
      [],
      place,
    );
  }
});

t.test('a generic Write cannot do what /v1 refuses', async (t) => {
  const { root, make, grant } = await guardedServer(t);
  await make('namespace', { Name: 'team' });
  const admin = await grant('acl = "write"', 'team');
  const wide = await grant(`acl = "read" operator = "write" resource_prefix "*" "*" "" { policy = "write" }`);
  const [fresh, own] = [crypto.randomUUID(), wide.created.AccessorID];
  const cases = [
    [wide, `acl/v1/token/${own}`, { policies: [GLOBAL_MANAGEMENT] }, 403],
    [wide, `acl/v1/token/${fresh}`, { secret: ROOT }, 403],
    [wide, `acl/v1/policy/${wide.policy.ID}`, { name: 'p', rules: 'acl = "write"' }, 403],
    [wide, 'tenancy/v1/namespace/team', { policyDefaults: [GLOBAL_MANAGEMENT] }, 403],
    [wide, 'kv/v1/entry/a', {}, 403],
    [admin, `acl/v1/token/${fresh}?ns=default`, {}, 403],
    [admin, 'tenancy/v1/namespace/team', { policyDefaults: [GLOBAL_MANAGEMENT] }, 403],
    [admin, `acl/v1/token/${fresh}`, { policies: [GLOBAL_MANAGEMENT] }, 400],
    [admin, `acl/v1/token/${fresh}`, { policies: ['global-management'] }, 400],
    [admin, `acl/v1/token/${fresh}`, { legacy: { management: true, rules: 'operator = "write"' } }, 400],
    [admin, `acl/v1/token/${fresh}`, { nodeIdentities: [{ nodeName: 'me', datacenter: 'dc1' }] }, 400],
    [admin, `acl/v1/token/${fresh}`, { secret: ROOT }, 400],
    [admin, `acl/v1/token/${fresh}`, { authMethod: 'm', authMethodNamespace: 'default' }, 400],
    [admin, `acl/v1/token/${own}`, {}, 400],
    [admin, `acl/v1/policy/${GLOBAL_MANAGEMENT}`, { name: 'mine' }, 400],
    [admin, `acl/v1/policy/${fresh}`, { name: 'p', rules: 'namespace "default" { acl = "write" }' }, 400],
    [root, `acl/v1/policy/${GLOBAL_MANAGEMENT}`, { name: 'global-management', rules: '' }, 400],
    [root, `acl/v1/token/${own}`, { secret: fresh }, 400],
    [root, `acl/v1/token/${fresh}`, { expirationTime: '2999-01-01T00:00:00Z' }, 400],
    [root, 'acl/v1/bootstrap/done', {}, 400],
  ];
  for (const [caller, path, data, status] of cases)
    t.match(await caller.put(`/api/${path}`, { data }), { status }, `${path} ${JSON.stringify(data)}`);
  for (const path of ['bootstrap/done', `policy/${GLOBAL_MANAGEMENT}`, 'token/00000000-0000-0000-0000-000000000002'])
    t.equal((await root.del(`/api/acl/v1/${path}`)).status, 400, path);
  const { data } = (
    await must(admin.put(`/api/acl/v1/token/${fresh}`, { data: { policies: ['namespace-management'] } }))
  ).json;
  t.match(data, { secret: /^[\da-f-]{36}$/, policies: [/^[\da-f-]{36}$/] }, 'what /v1 allows, it allows too');
});

t.test('with ACLs off, nobody can read a stored token or plant one', async (t) => {
  const dataDir = scratchDirectory();
  await (await guardedServer(t, { dataDir })).stop();
  const { http } = await agentFor(t, ['-server', '-bootstrap', '-data-dir', dataDir]);
  t.strictSame((await http.get('/api/acl/v1/token')).json.resources, []);
  t.equal((await http.put(`/api/acl/v1/token/${crypto.randomUUID()}`, { data: {} })).status, 403);
  t.equal(
    (await http.put('/v1/namespace', { Name: 'a', ACLs: { PolicyDefaults: [{ ID: GLOBAL_MANAGEMENT }] } })).status,
    400,
  );
});

t.test('the audit log has a line for each request, and rotates', async (t) => {
  const directory = scratchDirectory();
  const [all, small] = [join(directory, 'all.json'), join(directory, 'small/audit.json')];
  const config = `${auditTo(all)} audit { sink "small" { path = "${small}" mode = "0640" rotate_bytes = 1000 rotate_max_files = 2 } }`;
  const { http, root, make, grant, addresses } = await guardedServer(t, { config, ports: { grpc: 0 } });
  const user = await grant(rule('key', 'a', 'write'));
  const id = { name: 'b', type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' } };
  await user.put('/v1/kv/a?ns=default', 'body');
  await http.get('/v1/kv/%22%E2%80%A8');
  await user.get('/v1/nowhere');
  await grpcClient(t, addresses.grpc[0], { 'x-consul-token': user.token })
    .delete({ id })
    .catch(() => {});
  await user.post('/hashicorp.consul.resource.ResourceService/Read', { id }, { 'Content-Type': 'application/json' });
  const lines = await waitFor(() => /Read/.test(linesOf(all).at(-1).target) && linesOf(all).slice(-5));
  const [accessor, source] = [user.created.AccessorID, '127.0.0.1'];
  t.match(lines, [
    {
      time: /^\d{4}-.*Z$/,
      accessor,
      source,
      operation: 'PUT',
      target: /^\/v1\/kv\/a$/,
      namespace: 'default',
      outcome: 'success',
      status: 200,
    },
    { accessor: /0002$/, target: '/v1/kv/"\u2028', outcome: 'denied', status: 403 },
    { accessor, outcome: 'failure', status: 404 },
    { accessor, source, operation: 'Delete', target: 'kv.v1.Entry//b', outcome: 'denied', status: 'permission_denied' },
    { accessor, target: 'Read kv.v1.Entry//b', outcome: 'denied' },
  ]);
  await user.put('/v1/txn', [{ KV: { Verb: 'delete-tree', Key: 'b' } }]);
  await waitFor(() => /txn/.test(linesOf(all).at(-1).target));
  t.match(linesOf(all).at(-1), { target: '/v1/txn KV:delete-tree:/b', outcome: 'denied', status: 409 });
  const lineOf = async (request, words) => {
    await request;
    return await waitFor(() => linesOf(all).find(({ target }) => target.includes(words)));
  };
  const hidden = [
    { KV: { Verb: 'get-or-empty', Key: 'k'.repeat(20_000) } },
    { KV: { Verb: 'delete-tree', Key: 'd/' } },
  ];
  t.match(await lineOf(root.put('/v1/txn', hidden), 'kkk'), { target: /k… KV:delete-tree:\/d\/$/ });
  t.match(await lineOf(root.del('/v1/kv/tree/?recurse'), 'tree/'), { target: '/v1/kv/tree/ recurse' });
  t.match(await lineOf(root.put('/v1/catalog/deregister', { Node: 'n', ServiceID: 's' }), 'deregister'), {
    target: '/v1/catalog/deregister Node:n Service:s',
  });
  const crowded = { Node: 'crowded', Namespace: 'n'.repeat(100_000), Checks: Array(20_000).fill({ CheckID: 'c' }) };
  const { target } = await lineOf(http.put('/v1/catalog/register', crowded), 'crowded');
  t.ok(target.length < 10_000 && target.endsWith(' more'), 'a line is bounded');
  t.match(await lineOf(user.put('/v1/kv/a%zz'), '<unreadable>'), { accessor, status: 400 });
  await make('namespace', { Name: 'team' });
  const member = await grant(rule('key', 'colour', 'write'), 'team');
  t.match(await lineOf(member.put('/v1/kv/colour'), 'colour'), { namespace: 'team' });
  t.match(await lineOf(undefined, member.created.AccessorID), { target: /^\/v1\/acl\/token \S+$/ });
  for (let n = 0; n < 30; n++) await user.get('/v1/kv/a');
  const files = readdirSync(join(directory, 'small')).map((name) => statSync(join(directory, 'small', name)));
  t.strictSame(
    files.map(({ size, mode }) => [size <= 1000, mode & 0o777]),
    Array(3).fill([true, 0o640]),
  );
});

import t from 'tap';
import { as, guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { DAEMON_RULES, onKey, onServices, siteFor } from '../support/sync.js';
import { makePki } from '../support/tls.js';

const setUp = async (t) => siteFor(t, (await serverFor(t)).url);
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const bare = ({ json: { request_id: _, ...rest } }) => rest;
const onK = (name, module, more = {}) => ({ task: { name, module, condition: { consul_kv: { path: 'k' } }, ...more } });

t.test('health and status', async (t) => {
  const { daemon, task, module, terraform } = await setUp(t);
  const tasks = task('a', onServices('web'), 'providers = ["local"]') + task('off', onKey('k'), 'enabled = false');
  const { api, events, said, address } = await daemon(tasks);
  const [{ id, start_time: start, end_time: end, ...event }] = await events('a');
  t.match(address, /^127\.0\.0\.1:/);
  await said(/turn on ACLs/);
  t.strictSame((await api.get('/v1/health')).json, {});
  const summary = await api.get('/v1/status');
  t.match(summary.json.request_id, UUID);
  t.strictSame(bare(summary), {
    task_summary: { status: { successful: 1, errored: 0, critical: 0, unknown: 1 }, enabled: { true: 1, false: 1 } },
  });
  const config = { providers: ['local'], services: ['web'] };
  const a = {
    task_name: 'a',
    status: 'successful',
    enabled: true,
    ...config,
    events_url: '/v1/status/tasks/a?include=events',
  };
  const off = { task_name: 'off', status: 'unknown', enabled: false, providers: [], services: [], events_url: '' };
  t.strictSame((await api.get('/v1/status/tasks')).json, { a, off });
  t.strictSame((await api.get('/v1/status/tasks?status=unknown')).json, { off });
  t.strictSame(event, { success: true, task_name: 'a', error: null, config: { ...config, source: module, module } });
  t.match(id, UUID);
  t.ok(Date.parse(start) <= Date.parse(end));
  terraform.fail('a');
  t.match(await api.send('PATCH', '/v1/tasks/a?run=now', { enabled: true }), { status: 500, text: /says no/ });
  t.match((await api.get('/v1/status/tasks/a')).json.a.status, /errored|critical/);
  const refusals = { 'status/tasks/none': 404, 'status/tasks?status=odd': 400, 'status/cluster': 400, other: 404 };
  for (const [path, status] of Object.entries(refusals))
    t.match(await api.get(`/v1/${path}`), { status, json: { error: { message: String } } }, path);
  t.equal((await api.put('/v1/status')).status, 405);
});

t.test('a task is created, read, disabled, enabled and deleted', async (t) => {
  const { daemon, module, terraform } = await setUp(t);
  const { api, leads, events } = await daemon('');
  await leads();
  const variables = { n: '5', on: 'true', quoted: '"5"', list: '["a"]', release: '1.10', text: `\${x}`, none: 'null' };
  const given = {
    name: 'a',
    module,
    variables,
    condition: { services: { names: ['web'] } },
    module_input: { consul_kv: { path: 'k' } },
  };
  const where = { datacenter: '', namespace: '' };
  const task = {
    ...given,
    description: '',
    enabled: true,
    version: '',
    providers: [],
    buffer_period: { enabled: true, min: '10ms', max: '40ms' },
    condition: {
      services: { names: ['web'], ...where, filter: '', cts_user_defined_meta: {}, use_as_module_input: true },
    },
    module_input: { consul_kv: { path: 'k', recurse: false, ...where } },
  };
  const inspect = { changes_present: true, plan: 'Plan for a\n' };
  t.strictSame(bare(await api.post('/v1/tasks?run=inspect', { task: given })), { task, inspect });
  t.strictSame([bare(await api.get('/v1/tasks')), terraform.applies()], [{ tasks: [] }, []]);
  const created = await api.post('/v1/tasks', { task: given });
  t.strictSame([created.status, bare(created)], [201, { task }]);
  t.strictSame((await terraform.apply('a')).variables, {
    ...{ n: 5, on: true, quoted: '5', list: ['a'], release: '1.10', text: `\${x}`, none: null },
    ...{ services: {}, consul_kv: {} },
  });
  t.strictSame(bare(await api.get('/v1/tasks/a')), { task });
  t.strictSame(bare(await api.get('/v1/tasks')), { tasks: [task] });
  t.match(await api.post('/v1/tasks', { task }), { status: 400, text: /already exists/ });
  await events('a');
  const patch = (enabled, query = '') => api.send('PATCH', `/v1/tasks/a${query}`, { enabled });
  t.strictSame(bare(await patch(false)), {});
  t.strictSame(bare(await patch(true, '?run=inspect')), { inspect });
  t.equal((await api.get('/v1/tasks/a')).json.task.enabled, false);
  await must(patch(true, '?run=now'));
  t.equal(terraform.applies().length, 2);
  t.equal((await api.del('/v1/tasks/a')).status, 202);
  for (const answer of [api.get('/v1/tasks/a'), api.del('/v1/tasks/a'), patch(true)])
    t.equal((await answer).status, 404);
});

t.test('a task that is bad, or whose first run fails, is not created', async (t) => {
  const { daemon, module, terraform } = await setUp(t);
  const { api, leads } = await daemon('');
  await leads();
  const refusals = [
    ['{', /body:1:2/],
    [{}, /needs a task/],
    [onK('../a', module), /must start with a letter/],
    [onK('a', `${module}-absent`), /not a directory/],
    [onK('a', module, { variable_files: ['x.tfvars'] }), /send variables/],
    [onK('a', module, { providers: ['acme.b'] }), /no terraform_provider/],
  ];
  for (const [body, text] of refusals) t.match(await api.post('/v1/tasks', body), { status: 400, text });
  t.equal((await api.post('/v1/tasks', onK('a', module), { Origin: 'http://page.example' })).status, 403);
  t.strictSame(terraform.calls(), []);
  terraform.fail('a');
  t.match(await api.post('/v1/tasks?run=now', onK('a', module)), { status: 500, text: /says no/ });
  t.strictSame(bare(await api.get('/v1/tasks')), { tasks: [] });
});

t.test('creating a task takes a rule for tasks, and nothing else will do', async (t) => {
  const { url, grant } = await guardedServer(t);
  const { token } = await grant(DAEMON_RULES + rule('key', 'k', 'read'));
  const { daemon, task, module, terraform } = siteFor(t, url, { token });
  const sync = await daemon(task('a', onKey('k')));
  t.match(await sync.events('a'), [{ success: true }], 'status needs no token');
  t.notMatch(JSON.stringify(sync.logged()), '"warn"');
  const holding = async (rules) => as(sync.api, (await grant(rules)).token);
  const broad = await holding(
    `operator = "write" ${['key', 'service', 'node'].map((kind) => rule(`${kind}_prefix`, '', 'write')).join('')}`,
  );
  const reader = await holding('resource_prefix "sync" "Task" "one/" { policy = "read" }');
  for (const caller of [sync.api, broad, reader]) {
    const answers = await Promise.all([
      ...['', '?run=inspect'].map((query) => caller.post(`/v1/tasks${query}`, onK('b', module))),
      ...['', '?run=inspect'].map((query) => caller.send('PATCH', `/v1/tasks/a${query}`, { enabled: true })),
      caller.del('/v1/tasks/a'),
    ]);
    t.strictSame(
      answers.map(({ status }) => status),
      [403, 403, 403, 403, 403],
    );
  }
  t.equal(terraform.calls(undefined, 'plan').length, 1);
  t.strictSame(
    [(await broad.get('/v1/tasks')).json.tasks.length, (await reader.get('/v1/tasks')).json.tasks.length],
    [0, 1],
  );
  const writer = await holding('resource "sync" "Task" "one/b" { policy = "write" }');
  t.equal((await writer.post('/v1/tasks?run=now', onK('b', module))).status, 201);
  t.equal((await writer.post('/v1/tasks', onK('c', module))).status, 403);
});

t.test('sync task create, disable, enable and delete', async (t) => {
  const { daemon, task, write, terraform } = await setUp(t);
  const { address, api, leads } = await daemon('');
  await leads();
  const run = ([verb, ...args], stdin = '') =>
    praetor(['sync', 'task', verb, '-http-addr', address, ...args], { stdin });
  const variables = write('v.tfvars', 'n = 5\ntext = "5"\non = false\nnone = null\nlist = ["$${x}"]\n');
  const file = write('task.hcl', task('a', onKey('k'), `variable_files = ["${variables}"]`));
  t.match(await run(['create', '-task-file', file], 'no\n'), { code: 1, stdout: /Plan for a/, stderr: /not approved/ });
  t.equal((await api.get('/v1/tasks/a')).status, 404);
  t.match(await run(['create', '-task-file', file], 'yes\n'), { code: 0, stdout: /'a' created/ });
  t.strictSame(terraform.applies('a')[0].variables, {
    ...{ n: 5, text: '5', on: false, none: null, list: [`\${x}`] },
    ...{ services: {}, consul_kv: {} },
  });
  t.has(await run(['disable', 'a']), { code: 0 });
  t.equal((await api.get('/v1/tasks/a')).json.task.enabled, false);
  t.match(await run(['enable', '-auto-approve', 'a']), { code: 0, stdout: /Plan for a/ });
  t.equal(terraform.applies('a').length, 2);
  t.has(await run(['delete', 'a'], 'yes\n'), { code: 0 });
  t.match(await run(['disable', 'a']), { code: 1, stderr: /there is no task "a"/ });
});

t.test('with verify_incoming, the API takes only a client with a certificate', async (t) => {
  const [{ daemon, task }, { path }] = await Promise.all([setUp(t), makePki('-server')]);
  const [ca, cert, key] = ['consul-agent-ca', 'dc1-server-consul-0', 'dc1-server-consul-0-key'].map(path);
  const { address, leads } = await daemon(`
    tls { cert = "${cert}" key = "${key}" ca_cert = "${ca}" verify_incoming = true }
    ${task('a', onKey('k'))}`);
  await leads();
  const disable = (...flags) =>
    praetor(['sync', 'task', 'disable', '-http-addr', `https://${address}`, '-ca-cert', ca, ...flags, 'a']);
  const [without, holding] = await Promise.all([disable(), disable('-client-cert', cert, '-client-key', key)]);
  t.match(without, { code: 1, stderr: /cannot reach the daemon/ });
  t.has(holding, { code: 0 });
});

import { createServer, request } from 'node:http';
import { pipeline } from 'node:stream';
import t from 'tap';
import { Lease } from '../../internal/modules/controllers/index.js';
import { Task } from '../../internal/modules/sync/index.js';
import { createClient } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { DENY, guardedServer, ROOT, rule } from '../support/acl.js';
import { instance, listening, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { available, DAEMON_RULES, onKey, onServices, PATIENCE_MS, siteFor } from '../support/sync.js';

/** A proxy in front of the agent. While it has a fault, that answers the paths that it is for. */
async function relayFor(t, url) {
  const open = new Set();
  let fault;
  const server = createServer((incoming, response) => {
    const { method, url: path, headers } = incoming;
    if (fault && path.startsWith(fault.prefix)) return fault.answer(response);
    const onward = request(url, { method, path, headers }, (answer) =>
      pipeline(answer, response.writeHead(answer.statusCode, answer.headers), () => {}),
    );
    const call = { path, response };
    open.add(call);
    response.on('close', () => open.delete(call) && onward.destroy());
    incoming.pipe(onward.on('error', () => response.destroy()));
  });
  const under = (prefix) => [...open].filter(({ path }) => path.startsWith(prefix));
  return {
    url: `http://127.0.0.1:${await listening(t, server)}`,
    parked: (prefix) => under(prefix).filter(({ path }) => path.includes('index=')).length,
    /** Returns what ends the fault. */
    break(prefix, answer) {
      fault = { prefix, answer };
      for (const { response } of under(prefix)) response.destroy();
      return () => {
        fault = undefined;
      };
    },
  };
}

const problemOf = (client, name, pattern, cluster = 'one') =>
  waitFor(async () => {
    const [{ reason, message }] = (await client.read(Task, `${cluster}/${name}`)).status[`sync/${cluster}`].conditions;
    return reason === 'CannotRead' && pattern.test(message);
  }, PATIENCE_MS);
const sizes = (terraform, task) =>
  terraform.applies(task).map(({ variables }) => Object.keys(variables.services).length);

t.test('tasks share a view, which ends with the last of them', async (t) => {
  const relay = await relayFor(t, (await serverFor(t)).url);
  const { daemon, task } = siteFor(t, relay.url);
  const names = ['a', 'b', 'c'];
  const sync = await daemon(names.map((name) => task(name, onServices('web', name))).join(''));
  for (const name of names) await sync.events(name);
  await waitFor(() => relay.parked('/v1/health/service/') >= 4);
  t.equal(relay.parked('/v1/health/service/web'), 1);
  for (const name of names) await must(sync.api.del(`/v1/tasks/${name}`));
  await t.resolves(waitFor(() => relay.parked('/v1/health/') === 0));
});

t.test('no failure of a read looks like an empty catalog', async (t) => {
  const { url, http, client } = await serverFor(t);
  const relay = await relayFor(t, url);
  const { daemon, task, terraform } = siteFor(t, relay.url);
  await register(http, 'n0', instance('web'));
  const sync = await daemon(task('lb', onServices('web')));
  await sync.events('lb');
  const faults = [
    [(response) => response.destroy(), /cannot reach the agent/],
    [(response) => response.writeHead(500).end('No cluster leader'), /No cluster leader/],
    [(response) => response.writeHead(404, { 'Content-Length': 0 }).end(), /no index/],
  ];
  for (const [position, [answer, problem]] of faults.entries()) {
    const mend = relay.break('/v1/health/', answer);
    await problemOf(client, 'lb', problem);
    await register(http, `n${position + 1}`, instance('web'));
    mend();
    await sync.events('lb', position + 2);
  }
  t.strictSame(sizes(terraform, 'lb'), [1, 2, 3, 4]);
});

/** A task that waits for as long as a test can last. */
const PATIENT = 'buffer_period { min = "1h" max = "1h" }';
/** Resolves once the daemon has weighed a task's inputs, and has run it if it is going to. */
const weighed = (client, name) =>
  waitFor(async () => {
    const { reason } = (await client.read(Task, name)).status[`sync/${name.split('/')[0]}`]?.conditions[0] ?? {};
    return reason !== 'CannotRead' && reason;
  }, PATIENCE_MS);

t.test('a daemon that regains its lease runs only what has changed or is owed, after its buffer period', async (t) => {
  const { url, http, client } = await serverFor(t);
  const relay = await relayFor(t, url);
  const { daemon, task, terraform } = siteFor(t, relay.url);
  await register(http, 'n1', instance('web'));
  await register(http, 'n1', instance('db'));
  const release = terraform.hold('cut');
  const sync = await daemon(
    available('one', '15s') +
      task('patient', onServices('web'), PATIENT) +
      task('hasty', onServices('web')) +
      task('same', onServices('db'), 'buffer_period { enabled = false }') +
      task('cut', onServices('db')),
  );
  for (const name of ['patient', 'hasty', 'same']) await sync.events(name);
  await terraform.apply('cut');
  const mend = relay.break('/v1/health/', (response) => response.destroy());
  await register(http, 'n1', instance('web', 'critical'));
  await client.delete(Lease, 'sync/net');
  await waitFor(() => sync.logged().filter(({ message }) => /runs the tasks/.test(message)).length > 1, PATIENCE_MS);
  release();
  for (const name of ['patient', 'same']) await problemOf(client, name, /cannot reach/, 'net');
  mend();
  t.match(await sync.events('cut', 2), [{ success: true }, { success: false }]);
  await sync.events('hasty', 2);
  for (const name of ['patient', 'same']) await weighed(client, `net/${name}`);
  t.strictSame(
    ['patient', 'hasty', 'same'].map((name) => sizes(terraform, name)),
    [[1], [1, 0], [1]],
  );
});

t.test('a daemon that has waited for the cluster, or for the lead, waits out the buffer period too', async (t) => {
  const { url, client } = await serverFor(t);
  const relay = await relayFor(t, url);
  const { daemon, task, terraform, module } = siteFor(t, relay.url);
  const mend = relay.break('/', (response) => response.destroy());
  const first = await daemon(available('first', '30s') + task('lb', onServices('web'), PATIENT));
  await first.said(/cannot be reached/);
  mend();
  await first.leads();
  t.equal(await weighed(client, 'net/lb'), 'NotRunYet');
  const second = await daemon(available('second', '30s'));
  await first.stop();
  await second.leads();
  await must(
    second.api.post('/v1/tasks?run=now', {
      task: { name: 'witness', module, condition: { services: { names: ['web'] } } },
    }),
  );
  t.notMatch(
    second
      .logged()
      .map(({ task: name }) => name)
      .join(),
    /lb/,
  );
  t.strictSame(terraform.calls('lb'), []);
});

t.test('a daemon that starts in an outage waits for its end, and -once fails', async (t) => {
  const { url, http } = await serverFor(t);
  const relay = await relayFor(t, url);
  const { daemon, start, task, terraform } = siteFor(t, relay.url);
  await register(http, 'n1', instance('web'));
  const mend = relay.break('/', (response) => response.destroy());
  const sync = await daemon(task('lb', onServices('web')));
  await sync.said(/cannot be reached/);
  t.match(await start(task('lb', onServices('web')), ['-once']).exited, { code: 1, stdout: /cannot reach the agent/ });
  t.equal((await sync.api.get('/v1/status')).status, 503);
  t.strictSame(terraform.calls(), []);
  mend();
  await sync.events('lb');
  t.strictSame(sizes(terraform, 'lb'), [1]);
});

t.test('what ACLs hide does not look empty either', async (t) => {
  const { url, root, grant } = await guardedServer(t);
  const client = createClient({ url, token: ROOT });
  const base = DAEMON_RULES + rule('node_prefix', '', 'read') + rule('service', 'db', 'read');
  const { token, regrant } = await grant(base + rule('service_prefix', 'web', 'read'));
  for (const name of ['web', 'web2', 'db']) await register(root, 'n1', instance(name));
  await must(root.put('/v1/kv/secret/a', 'v'));
  const { daemon, start, task, terraform } = siteFor(t, url, { token });
  const tasks = [
    task('named', onServices('web')),
    task('matched', 'condition "services" { regexp = "^web" }'),
    task('listed', 'condition "catalog-services" { regexp = "^web" }'),
  ];
  const sync = await daemon(
    tasks.join('') + task('key', onKey('secret/a')) + task('tree', onKey('secret/', 'recurse = true')),
  );
  await Promise.all(['named', 'matched', 'listed'].map((name) => sync.events(name)));
  await problemOf(client, 'key', /403/);
  await problemOf(client, 'tree', /may read none/);
  t.strictSame([...terraform.calls('key'), ...terraform.calls('tree')], []);

  await must(root.put('/v1/catalog/deregister', { Node: 'n1', ServiceID: 'web2' }));
  await Promise.all(['matched', 'listed'].map((name) => sync.events(name, 2)));
  t.strictSame(sizes(terraform, 'matched'), [2, 1], 'a service that has gone is applied');

  await regrant(base);
  await register(root, 'n2', instance('web', 'passing', { Tags: ['new'] }));
  for (const name of ['named', 'matched', 'listed']) await problemOf(client, name, /may read none/);
  t.equal(terraform.applies().length, 5, 'one that is now hidden is not');

  t.equal((await sync.statusOf('matched')).status, 'errored');
  t.match(
    await start(tasks[1], ['-once']).exited,
    { code: 1, stdout: /may not read them all/ },
    'nor by a new process',
  );

  const anonymous = await start(`consul { token = "" }\n${tasks[0]}`, ['-once']).exited;
  t.match(anonymous, { code: 1, stdout: /consul.token must be/ });
  t.equal(terraform.applies().length, 5);
  await t.rejects((await daemon('consul { token = "unknown" }')).ended, /consul.token must be/);
  await t.rejects(
    (await daemon(`consul { token = "${(await grant(rule('node', 'x', 'read'))).token}" }`)).ended,
    /denied/i,
  );
});

t.test('the anonymous token is refused under a default policy of allow too', async (t) => {
  const { url } = await serverFor(t, { config: DENY.replace('deny', 'allow') });
  const { daemon, task, terraform } = siteFor(t, url);
  for (const token of ['', 'anonymous']) {
    const sync = await daemon(`consul { token = "${token}" }\n${task('lb', onServices('web'))}`);
    await t.rejects(sync.ended, /consul.token must be/);
  }
  t.strictSame(terraform.calls(), []);
});

t.test('a namespace that is mistyped or deleted does not look empty', async (t) => {
  const { url, root, grant } = await guardedServer(t);
  const client = createClient({ url, token: ROOT });
  const reads = rule('service_prefix', '', 'read') + rule('key_prefix', '', 'read');
  const { token } = await grant(`${DAEMON_RULES}${rule('node_prefix', '', 'read')}namespace "team" { ${reads} }`);
  const { daemon, task, terraform } = siteFor(t, url, { token });
  const conditions = {
    named: 'condition "services" { names = ["web"] namespace = "team" }',
    listed: 'condition "catalog-services" { regexp = "^web" namespace = "team" }',
    key: onKey('k', 'namespace = "team"'),
  };
  const names = Object.keys(conditions);
  const blocked = () => Promise.all(names.map((name) => problemOf(client, name, /namespace "team" does not exist/)));
  const sync = await daemon(
    `buffer_period { enabled = false }\n${names.map((name) => task(name, conditions[name])).join('')}`,
  );
  await blocked();
  t.strictSame(terraform.calls(), []);

  await must(root.put('/v1/namespace', { Name: 'team' }));
  await Promise.all(names.map((name) => sync.events(name)));
  await must(root.put('/v1/catalog/register?ns=team', { Node: 'n1', Address: '192.0.2.1', ...instance('web') }));
  await must(root.put('/v1/kv/k?ns=team', 'v'));
  await Promise.all(names.map((name) => sync.events(name, 2)));
  await must(root.del('/v1/namespace/team'));
  await blocked();
  t.equal(terraform.applies().length, 6);
});

t.test("a run's error is only for those who may read its task", async (t) => {
  const { url, grant } = await guardedServer(t);
  const { token } = await grant(DAEMON_RULES + rule('key', 'k', 'read'));
  const { daemon, task, terraform } = siteFor(t, url, { token });
  terraform.fail('a');
  const sync = await daemon(task('a', onKey('k')));
  t.match((await sync.events('a'))[0], { success: false, error: { message: /^the run has failed: a token/ } });
  const { json } = await sync.api.get('/v1/status/tasks/a?include=events', { 'X-Consul-Token': token });
  t.match(json.a.events[0].error.message, 'the device says no');
});

import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { available, onKey, siteFor } from '../support/sync.js';

const setUp = async (t) => siteFor(t, (await serverFor(t)).url);
const namesAt = async ({ api }) => (await must(api.get('/v1/tasks'))).json.tasks.map(({ name }) => name);

t.test('a follower points to the leader, and takes over when that stops in mid-run', async (t) => {
  const { daemon, task, terraform } = await setUp(t);
  const release = terraform.hold('a');
  const first = await daemon(available('first', '5s') + task('a', onKey('k')));
  await terraform.apply('a');
  const second = await daemon(available('second', '5s') + task('a', onKey('k')));
  for (const path of ['/v1/tasks', '/v1/status'])
    t.has(await second.api.get(path), {
      status: 400,
      json: { error: { message: "redirect requests to leader 'first' at first.example" } },
    });
  t.equal((await second.api.get('/v1/health')).status, 200);
  const cluster = await waitFor(async () => {
    const { json } = await second.api.get('/v1/status/cluster');
    return json.members.length === 2 && json;
  });
  t.match(cluster, {
    cluster_name: 'net',
    request_id: String,
    members: [
      { id: 'first', leader: true, address: 'first.example', service_name: 'consul-terraform-sync', healthy: Boolean },
      { id: 'second', leader: false, address: undefined },
    ],
  });
  await first.stop();
  release();
  t.match(await second.events('a', 2), [{ success: true }, { error: { message: 'it was interrupted' } }]);
  t.notMatch(JSON.stringify(second.logged()), 'differ');
});

t.test('the stored tasks count, until -reset-storage', async (t) => {
  const { daemon, spawned, task } = await setUp(t);
  const first = await daemon(available('first') + task('a', onKey('k')));
  await first.events('a');
  await first.stop();
  const changed = available('second') + task('b', onKey('k'));
  const second = await daemon(changed);
  await second.leads();
  t.strictSame(await namesAt(second), ['a']);
  t.has(await second.said(/-reset-storage/), { tasks: ['b'] });
  await second.stop();
  const third = await spawned(changed, ['-reset-storage']);
  await third.events('b');
  t.strictSame(await namesAt(third), ['b']);
});

t.test('they count for -once and -inspect too', async (t) => {
  const { daemon, start, task, terraform, module } = await setUp(t);
  const config = available('first', '30s') + task('a', onKey('k'));
  const counts = () => ['a', 'added'].map((name) => terraform.applies(name).length);
  t.has(await start(config, ['-once']).exited, { code: 0 });
  t.strictSame(counts(), [1, 0], 'with none stored, the configured ones run');
  const leader = await daemon(config);
  await leader.events('a');
  await must(leader.api.send('PATCH', '/v1/tasks/a', { enabled: false }));
  await must(
    leader.api.post('/v1/tasks?run=now', { task: { name: 'added', module, condition: { consul_kv: { path: 'k' } } } }),
  );
  await leader.stop();
  t.has(await start(config, ['-once']).exited, { code: 0 });
  t.strictSame(counts(), [2, 2]);
  t.match(await start(config, ['-inspect-task', 'added']).exited, { code: 0, stdout: /The plan of the task added/ });
});

t.test("a standalone daemon starts from its configuration, and leaves another's tasks alone", async (t) => {
  const { daemon, task, terraform } = await setUp(t);
  const [first, other] = [await daemon(task('a', onKey('k'))), await daemon(`id = "two"\n${task('x', onKey('k'))}`)];
  await Promise.all([first.events('a'), other.events('x')]);
  const second = await daemon(task('b', onKey('k')));
  await second.said(/another daemon has this id/);
  await first.stop();
  await second.events('b');
  t.strictSame([await namesAt(second), await namesAt(other)], [['b'], ['x']]);
  t.equal(terraform.applies().length, 3);
});

t.test('a daemon that lacks a local module says so, and goes on', async (t) => {
  const { daemon, task, module } = await setUp(t);
  const lacking = task('lacking', onKey('k')).replace(module, `${module}-absent`);
  const leader = await daemon(available('first') + lacking + task('fine', onKey('k')));
  t.match(await leader.events('lacking'), [{ error: { message: /module-absent is not a directory/ } }]);
  t.match(await leader.events('fine'), [{ success: true }]);
  const follower = await daemon(available('second'));
  t.match(await follower.said(/compatibility check failure/), { level: 'error', task: 'lacking', reason: /absent/ });
});

import { existsSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import t from 'tap';
import { TaskSchema } from '../../gen/praetor/sync/v1/sync_pb.js';
import { parseCron } from '../../internal/lib/time/cron.js';
import { Run, Task } from '../../internal/modules/sync/index.js';
import { Timing } from '../../internal/sync/timing.js';
import { waitFor, waitForCondition } from '../../sdk/testing.js';
import { must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { onKey, PATIENCE_MS, siteFor } from '../support/sync.js';

async function setUp(t) {
  const { url, http, client } = await serverFor(t);
  return { client, put: (key, value) => must(http.put(`/v1/kv/${key}`, value)), ...siteFor(t, url) };
}

const seen = (trigger, variables = {}) => ({ trigger, variables });

/** One whose first run, of the value "a", has succeeded at time 0. */
function settled(buffer = { enabled: true, minMs: 5000, maxMs: 20_000 }) {
  const timing = new Timing(create(TaskSchema), buffer, true, 0);
  timing.saw(seen('a'), 0);
  timing.start()(true, 0);
  return timing;
}

t.test('a buffer period waits for quiet, up to its max', async (t) => {
  const timing = settled();
  t.equal(timing.dueAt, Number.POSITIVE_INFINITY);
  timing.saw(seen('b'), 1000);
  t.equal(timing.dueAt, 6000);
  timing.saw(seen('a'), 2000);
  t.equal(timing.dueAt, Number.POSITIVE_INFINITY, 'a change that is undone needs no run');
  for (let now = 3000; now < 23_000; now += 1000) timing.saw(seen(String(now)), now);
  t.equal(timing.dueAt, 23_000);
  const unbuffered = settled({ enabled: false, minMs: 5000, maxMs: 20_000 });
  unbuffered.saw(seen('b'), 1000);
  t.ok(unbuffered.dueAt <= 1000);
});

t.test('what is read after an outage gets the buffer period, whatever else is due', async (t) => {
  const dueAfter = (prepare, before, after) => {
    const timing = settled();
    prepare(timing);
    timing.noteOutage(before);
    timing.saw(after, 100_000);
    return timing.dueAt;
  };
  const [idle, failed, changed] = [
    () => {},
    (timing) => timing.start()(false, 0),
    (timing) => timing.saw(seen('b'), 0),
  ];
  t.equal(dueAfter(idle, undefined, seen('a')), Number.POSITIVE_INFINITY);
  t.equal(dueAfter(idle, undefined, seen('')), 105_000);
  t.equal(dueAfter(changed, seen('b'), seen('')), 105_000, 'though max has passed');
  t.equal(dueAfter(failed, undefined, seen('a')), 105_000);
  t.equal(dueAfter(failed, seen('a', { services: { web: {} } }), seen('a')), 105_000, 'a module_input counts');
  t.equal(dueAfter(failed, seen('a'), seen('a')), 1000, 'a connection that keeps breaking starves no task');
});

t.test('the pause after a failure doubles up to five minutes, and a success resets it', async (t) => {
  const timing = settled();
  const pause = (succeeds = false) => {
    timing.start()(succeeds, 0);
    return timing.dueAt / 1000;
  };
  t.strictSame(
    Array.from({ length: 10 }, () => pause()),
    [1, 2, 4, 8, 16, 32, 64, 128, 256, 300],
  );
  t.strictSame([pause(true), pause()], [Number.POSITIVE_INFINITY, 1]);
});

t.test('cron has five, six or seven fields', async (t) => {
  const next = (text) => parseCron(text)(new Date(2030, 0, 1));
  t.same(next('30 2 * * Mon'), new Date(2030, 0, 7, 2, 30));
  t.same(next('0 0 1 1 * 2040'), new Date(2040, 0, 1));
  t.same(next('*/10 * * * * * *'), new Date(2030, 0, 1, 0, 0, 10));
  t.same(next('@daily'), new Date(2030, 0, 2));
  t.throws(() => next('61 * * * *'), /not a cron expression/);
});

t.test('a burst of 100 changes is one run', async (t) => {
  const { put, daemon, task, terraform } = await setUp(t);
  const sync = await daemon(task('burst', onKey('k/', 'recurse = true'), 'buffer_period { min = "4s" max = "5m" }'));
  await sync.events('burst');
  for (let number = 0; number < 100; number++) await put(`k/${number}`, 'v');
  t.equal(Object.keys((await terraform.apply('burst', 2)).variables.consul_kv).length, 100);
  await sync.events('burst', 2);
  t.equal(terraform.applies().length, 2);
});

t.test('changes during a run cause one more, after it', async (t) => {
  const { put, daemon, task, terraform } = await setUp(t);
  const release = terraform.hold('slow');
  const sync = await daemon(task('slow', onKey('k')) + task('witness', onKey('k')));
  await terraform.apply('slow');
  for (const value of ['1', '2', '3']) {
    await put('k', value);
    await waitFor(() => terraform.applies('witness').at(-1).variables.consul_kv.k === value);
  }
  t.equal(terraform.calls('slow', 'plan').length, 1, 'no second run has begun');
  release();
  const [second, first] = await sync.events('slow', 2);
  t.ok(second.start_time >= first.end_time);
  await put('k', '4');
  await terraform.apply('slow', 3);
  t.strictSame(
    terraform.applies('slow').map(({ variables }) => variables.consul_kv.k),
    [undefined, '3', '4'],
  );
});

t.test('a failure is tried again after a pause, and holds no other task back', async (t) => {
  const { put, client, daemon, task, terraform } = await setUp(t);
  const mend = terraform.fail('bad');
  const sync = await daemon(task('bad', onKey('other')) + task('good', onKey('k')));
  const [second, first] = (await sync.events('bad', 2)).slice(-2);
  t.match(first, { success: false, error: { message: /terraform apply has failed: Error: the device says no/ } });
  t.ok(Date.parse(second.start_time) - Date.parse(first.end_time) >= 990);
  t.equal((await sync.statusOf('bad')).status, 'critical');
  await put('k', 'v');
  t.strictSame((await terraform.apply('good', 2)).variables.consul_kv, { k: 'v' });
  mend();
  await waitForCondition(client, Task, 'one/bad', 'Applied', 60_000);
  t.equal((await sync.statusOf('bad')).status, 'successful');
  t.equal(terraform.calls('bad', 'init').length, terraform.applies('bad').length, 'each try starts with init');
});

t.test('a state that could not be saved is pushed before anything more is applied', async (t) => {
  const { start, task, terraform, write } = await setUp(t);
  const file = write('work/a/errored.tfstate', '{}');
  const run = (flag) => start(task('a', onKey('k')), [flag]).exited;
  t.match(await run('-inspect'), { code: 0, stdout: `ignores the state in ${file}` });
  t.strictSame(terraform.calls('a', 'state'), []);
  const mend = terraform.outdate('a');
  const refused = await run('-once');
  t.match(refused, { code: 1, stdout: `${file} holds a state` });
  t.match(refused.stdout, /remove the file.*over newer state/);
  t.strictSame([existsSync(file), terraform.applies()], [true, []]);
  mend();
  t.has(await run('-once'), { code: 0 });
  t.match(terraform.calls('a').slice(-3), [
    { command: /^state push -no-color -lock-timeout=5m errored.tfstate$/, env: { TF_WORKSPACE: 'a' } },
    { command: /^plan/ },
    { command: /^apply/ },
  ]);
  t.notOk(existsSync(file));
});

t.test('a run waits for the lock on its state, until the daemon stops', async (t) => {
  const { daemon, task, terraform } = await setUp(t);
  const release = terraform.lock('freed');
  terraform.lock('stuck');
  const sync = await daemon(task('freed', onKey('k')) + task('stuck', onKey('k')));
  await waitFor(
    () => sync.logged().filter(({ message }) => /waits for the lock|has failed/.test(message)).length > 1,
    PATIENCE_MS,
  );
  release();
  t.strictSame(
    (await sync.events('freed')).map(({ success }) => success),
    [true],
  );
  await sync.stop();
  t.match(await sync.said(/has failed/), { task: 'stuck', reason: 'it was interrupted' });
});

t.test('a hang-up winds a run down, with nobody left to read the log', async (t) => {
  const { client, spawned, task, terraform, root } = await setUp(t);
  t.teardown(terraform.hold('a'));
  const sync = await spawned(task('a', onKey('k')));
  await terraform.apply('a');
  sync.child.stdout.destroy();
  t.has(await sync.stop('SIGHUP'), { code: 0, stderr: '' });
  t.match(await client.list(Run), [{ data: { error: 'it was interrupted' } }]);
  t.notOk(existsSync(`${root}/work/a/run.tfplan`));
});

t.test('five events are kept', async (t) => {
  const { client, daemon, task } = await setUp(t);
  const sync = await daemon(task('a', onKey('k')));
  const [first] = await sync.events('a');
  for (let run = 0; run < 5; run++) await must(sync.api.send('PATCH', '/v1/tasks/a?run=now', { enabled: true }));
  const ids = (await sync.events('a')).map(({ id }) => id);
  t.strictSame([ids.length, ids.includes(first.id)], [5, false]);
  t.equal((await client.listByOwner((await client.read(Task, 'one/a')).id)).length, 5);
});

t.test('an inspection beside a daemon waits for its run, and cannot change its workspace', async (t) => {
  const { daemon, start, task, terraform, put } = await setUp(t);
  const release = terraform.hold('a');
  const sync = await daemon(task('a', onKey('k')));
  await terraform.apply('a');
  const inspection = start(task('a', onKey('k'), 'variables { other = 1 }') + task('b', onKey('k')), ['-inspect']);
  await waitFor(() => inspection.stdout.includes('The plan of the task b'), 60_000);
  t.equal(terraform.calls('a', 'init').length, 1);
  release();
  t.equal((await inspection.exited).code, 0);
  await put('k', 'v');
  await sync.events('a', 2);
  t.equal(terraform.calls('a', 'init').length, 3, 'the daemon sets the directory up again');
  t.strictSame(
    terraform.applies('a').map(({ env }) => env.TF_WORKSPACE),
    ['a', 'a'],
  );
});

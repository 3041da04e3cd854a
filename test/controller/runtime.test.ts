import t from 'tap';
import {
  condition,
  findCondition,
  isDeleting,
  KvEntry,
  requeueAfter,
  requeueAt,
  setFinalizer,
  terminal,
  watching,
} from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { LinkedBackends } from '../support/linked-backends.js';
import { latch, serverFor, testType } from '../support/server.js';

const Job = testType('Job', { indexes: { address: ({ address }) => address } });
const Part = testType('Part');

async function setUp(t, controller, options = {}) {
  const clock = new FakeClock();
  const server = await serverFor(t, {
    clock,
    modules: [
      { types: [Job, Part], controllers: [{ name: 'test', for: Job, ...controller }].concat(options.others ?? []) },
    ],
    ...options,
  });
  return { ...server, clock, job: (name, address = '') => server.client.write(Job, { name, data: { address } }) };
}

/** Lets all that is already queued run. */
async function settle() {
  for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
}

t.test('a status is reported for the present generation, and does not bring the resource back', async (t) => {
  let calls = 0;
  const { client, job } = await setUp(t, {
    reconcile: ({ setStatus }) => setStatus(condition('Ready', true, `Call${++calls}`)),
  });
  const ready = async () => findCondition(await client.read(Job, 'a'), 'test', 'Ready');
  await job('a');
  t.match(await waitFor(ready), { state: 1, reason: 'Call1' });
  await settle();
  t.equal(findCondition(await job('a', 'changed'), 'test', 'Ready'), undefined);
  t.match(await waitFor(ready), { reason: 'Call2' });
  await client.writeStatus(await client.read(Job, 'a'), 'another', [condition('Seen', undefined)]);
  await waitFor(() => calls === 3);
});

t.test('changes during a reconcile merge into one more, and a resource never has two workers', async (t) => {
  const { open, opened } = latch();
  const seen = [];
  const { job } = await setUp(t, {
    workers: 2,
    async reconcile({ resource }) {
      seen.push(`${resource.id.name}${resource.data.address}`);
      await opened;
    },
  });
  await job('a', '0');
  await waitFor(() => seen.length);
  for (const n of '12345') await job('a', n);
  for (const name of 'bc') await job(name);
  await settle();
  t.strictSame(seen, ['a0', 'b']);
  open();
  await settle();
  t.strictSame(seen, ['a0', 'b', 'c', 'a5']);
});

t.test('failures back off, a change cuts the wait short, and success resets it', async (t) => {
  let calls = 0;
  const { clock, job, logged } = await setUp(t, {
    reconcile({ resource }) {
      calls++;
      if (resource.data.address !== 'good') throw new Error('no luck');
    },
  });
  const after = async (ms) => {
    clock.advance(ms);
    await settle();
    return calls;
  };
  await job('a');
  t.strictSame(
    [await after(0), await after(7), await after(3), await after(14), await after(6), await after(40)],
    [1, 1, 2, 2, 3, 4],
  );
  t.match(logged[0], { level: 'warn', key: 'default/a', err: { message: 'no luck' } });
  await job('a', 'good');
  t.strictSame([await after(0), await after(1e6)], [5, 5]);
  await job('a', 'bad');
  t.strictSame([await after(0), await after(10)], [6, 7]);
});

t.test('requeueAt and requeueAfter wait for the clock; terminal waits for a change', async (t) => {
  const times = [];
  const { clock, job, logged } = await setUp(t, {
    reconcile: ({ clock }) =>
      [requeueAt(new Date(start + 5000)), requeueAfter(2000), terminal('hopeless')][
        times.push(clock.now() - start) - 1
      ],
  });
  const start = clock.now().getTime();
  await job('a');
  for (let second = 0; second < 100; second++) await settle().then(() => clock.advance(1000));
  t.strictSame(times, [0, 5000, 7000]);
  t.match(logged, [{ level: 'error', reason: 'hopeless' }]);
});

t.test('owned and watched resources reconcile the right ones', async (t) => {
  let seen = [];
  const { client, job } = await setUp(t, {
    owns: [Part],
    watches: [
      watching(KvEntry, async ({ data }, { client }) =>
        (await client.list(Job, { match: { index: 'address', value: `${data.flags}` } })).map(({ id }) => id.name),
      ),
    ],
    reconcile: ({ resource }) => void seen.push(resource.id.name),
    reconcileAbsent: ({ key }) => void seen.push(`no ${key.name}`),
  });
  const after = async (change) => {
    await settle();
    seen = [];
    await change();
    await settle();
    return [...new Set(seen)].sort();
  };
  const [a] = [await job('a', '1'), await job('b', '2'), await job('c', '3')];
  t.strictSame(await after(() => client.write(Part, { name: 'p', owner: a.id, data: {} })), ['a']);
  t.strictSame(await after(() => client.delete(Part, 'p')), ['a']);
  t.strictSame(await after(() => client.write(KvEntry, { name: 'k', data: { flags: 2n } })), ['b']);
  t.strictSame(
    await after(() => client.write(KvEntry, { name: 'k', data: { flags: 3n } })),
    ['b', 'c'],
    'the old target too',
  );
  t.strictSame(await after(() => client.delete(Job, 'c')), ['no c']);
});

t.test('a controller that hangs or throws harms nothing else, and abandoned work cannot write', async (t) => {
  const { open, opened } = latch();
  const late = [];
  const healthy = { name: 'healthy', for: Job, reconcile: ({ setStatus }) => setStatus(condition('Ready', true)) };
  const broken = {
    name: 'broken',
    for: Part,
    watches: [watching(Job, () => null.name)],
    start: () => null.name,
    reconcile() {},
  };
  const { client, clock, job, logged, stop } = await setUp(
    t,
    {
      workers: 1,
      timeoutMs: 30,
      async reconcile({ resource, client }) {
        if (resource.id.name === 'never') await new Promise(() => {});
        await opened;
        late.push(
          await client.write(Part, { name: 'late', data: {} }).then(
            () => 'written',
            ({ message }) => message,
          ),
        );
      },
    },
    { others: [healthy, broken] },
  );
  for (const name of ['never', 'slow']) await job(name);
  await waitFor(async () => findCondition(await client.read(Job, 'slow'), 'healthy', 'Ready'));
  await waitFor(() => logged.some(({ key }) => key === 'default/slow'));
  clock.advance(60_000);
  await job('slow', 'changed');
  await settle();
  open();
  t.equal(await waitFor(() => late[0]), 'no result after 30 ms');
  await waitFor(() => clock.advance(60_000) ?? late.includes('written'));
  t.strictSame(late, ['no result after 30 ms', 'written'], 'the second run waited for the first');
  t.ok(logged.some(({ key }) => key === 'start') && logged.some(({ key }) => key.startsWith('watches[0]')));
  await t.resolves(stop());
});

t.test('a finalizer lets a controller clean up before the resource goes', async (t) => {
  const cleaned = [];
  const { client, job } = await setUp(t, {
    async reconcile({ resource, client }) {
      if (isDeleting(resource)) cleaned.push(resource.data.address);
      await setFinalizer(client, Job, resource, 'test/clean', !isDeleting(resource));
    },
  });
  await job('a', 'outside');
  await waitFor(async () => (await client.read(Job, 'a')).metadata.finalizers);
  await client.delete(Job, 'a');
  await waitFor(async () => !(await client.read(Job, 'a')));
  t.strictSame(cleaned, ['outside']);
});

t.test('leader controllers move with the leader, and the others run everywhere', async (t) => {
  const cluster = new LinkedBackends();
  const link = [cluster.add(), cluster.add()];
  const seen = [];
  const servers = [];
  for (const [n, backend] of link.entries()) {
    const note =
      (placement) =>
      ({ resource }) =>
        void seen.push(`${placement} ${n} ${resource.id.name}`);
    const others = [{ name: 'each', for: Job, placement: 'each-server', reconcile: note('each') }];
    servers.push(await setUp(t, { reconcile: note('leader') }, { backend, others, config: `node_name = "n${n}"` }));
  }
  await servers[1].job('a');
  await settle();
  t.strictSame(seen.splice(0).sort(), ['each 0 a', 'each 1 a', 'leader 0 a']);
  cluster.elect(link[1]);
  await servers[0].job('b');
  await settle();
  t.strictSame(seen.sort(), ['each 0 b', 'each 1 b', 'leader 1 a', 'leader 1 b']);
});

t.test('a delete that happens while the watch is broken is not missed', async (t) => {
  const cluster = new LinkedBackends();
  const link = [cluster.add(), cluster.add()];
  const seen = [];
  const leader = await setUp(t, { reconcile() {} }, { backend: link[0], config: 'node_name = "one"' });
  const controller = {
    placement: 'each-server',
    reconcile: ({ resource }) => void seen.push(resource.id.name),
    reconcileAbsent: ({ key }) => void seen.push(`no ${key.name}`),
  };
  await setUp(t, controller, { backend: link[1], config: 'node_name = "two"' });
  for (const name of 'ab') await leader.job(name);
  await settle();
  link[1].lagging = true;
  await leader.client.delete(Job, 'a');
  await link[1].reload();
  await waitFor(() => seen.length === 3);
  t.strictSame(seen, ['a', 'b', 'no a']);
});

t.test(
  'start may run for as long as the controller, and a mapper is not retried for ever on a deleted resource',
  async (t) => {
    const calls = { start: 0, map: 0 };
    const { client, clock } = await setUp(t, {
      timeoutMs: 1,
      start: () => new Promise(() => calls.start++),
      watches: [watching(Part, () => calls.map++ && null.name)],
      reconcile() {},
    });
    await client.write(Part, { name: 'p', data: {} });
    await settle();
    await client.delete(Part, 'p');
    for (let minute = 0; minute < 30; minute++) await settle().then(() => clock.advance(60_000));
    t.ok(calls.map > 2 && calls.map < 12, `${calls.map} calls`);
    t.equal(calls.start, 1);
  },
);

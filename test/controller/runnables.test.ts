import t from 'tap';
import { defineRunnable, requeueAfter } from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { LinkedBackends } from '../support/linked-backends.js';
import { latch, serverFor, testType } from '../support/server.js';

const Part = testType('Part');

t.test('a runnable runs again after a failure, when it asks to, and once for many changes', async (t) => {
  const clock = new FakeClock();
  const { open, opened } = latch();
  const outcomes = [() => Promise.reject(new Error('not yet')), () => requeueAfter(1000), () => opened];
  const counts = [];
  const runnable = defineRunnable({
    name: 'test/counter',
    watches: [Part],
    async run({ client }) {
      counts.push((await client.list(Part)).length);
      return await outcomes.shift()?.();
    },
  });
  const { client, http } = await serverFor(t, { clock, modules: [{ types: [Part], runnables: [runnable] }] });
  const report = async () =>
    (await http.get('/v1/operator/controllers')).json.find(({ Name }) => Name === runnable.name);
  t.match(await waitFor(async () => (await report())?.Failing && report()), { LastError: { Message: 'not yet' } });
  await waitFor(() => clock.advance(100) ?? counts.length === 3);
  for (const name of 'abcde') await client.write(Part, { name, data: {} });
  await report();
  open();
  await waitFor(() => counts.length === 4);
  t.strictSame([counts, (await report()).Reconciles], [[0, 0, 0, 5], 4]);
});

t.test("a leader's runnable moves with the leader, and the other kind runs everywhere", async (t) => {
  const backends = new LinkedBackends();
  const running = new Set();
  const runnablesOf = (server) =>
    ['leader', 'each-server'].map((placement) => ({
      name: placement,
      placement,
      run({ signal }) {
        running.add(`${server} ${placement}`);
        signal.addEventListener('abort', () => running.delete(`${server} ${placement}`));
      },
    }));
  for (const server of 'ab')
    await serverFor(t, { backend: backends.add(), modules: [{ runnables: runnablesOf(server) }] });
  await waitFor(() => running.size === 3);
  t.strictSame([...running].sort(), ['a each-server', 'a leader', 'b each-server']);
  backends.elect(backends.members[1]);
  await waitFor(() => running.has('b leader'));
  t.strictSame([...running].sort(), ['a each-server', 'b each-server', 'b leader']);
});

t.test('a run or a reconcile of a new term waits for the one that the last term left running', async (t) => {
  const backends = new LinkedBackends();
  const { open, opened } = latch();
  const started = { run: 0, a: 0, b: 0 };
  const work = async (key) => void (++started[key] === 1 && key !== 'b' && (await opened));
  const module = {
    types: [Part],
    runnables: [{ name: 'test/slow', run: () => work('run') }],
    controllers: [{ name: 'test/parts', for: Part, reconcile: ({ resource }) => work(resource.id.name) }],
  };
  const { client } = await serverFor(t, { backend: backends.add(), modules: [module] });
  await serverFor(t, { backend: backends.add(), modules: [{ types: [Part] }] });
  for (const name of 'ab') await client.write(Part, { name, data: {} });
  await waitFor(() => started.b === 1);
  for (const member of backends.members.toReversed()) backends.elect(member);
  await waitFor(() => started.b === 2);
  t.strictSame(started, { run: 1, a: 1, b: 2 });
  open();
  await waitFor(() => started.run === 2 && started.a === 2);
});

t.test('a runnable that could never run is refused', async (t) => {
  const runnable = { name: 'test/r', run() {} };
  await t.rejects(serverFor(t, { modules: [{ runnables: [runnable, runnable] }] }), /test\/r is defined twice/);
  await t.rejects(
    serverFor(t, { modules: [{ runnables: [{ ...runnable, watches: [Part] }] }] }),
    /needs the type test.v1.Part/,
  );
});

import t from 'tap';
import { LARGE_CHANGES } from '../../internal/storage/backend.js';
import { waitFor } from '../../sdk/testing.js';
import { backendFactories, SlowBackend } from '../support/backends.js';
import { openPlatform } from '../support/platform.js';
import { collect, testType } from '../support/server.js';

const Item = testType('Item');
const MANY = 5 * LARGE_CHANGES;

const count = ({ query }) => query((view) => view.list(Item).length).value;

/** Its steps take long enough that it needs several turns of the event loop. */
function* writeMany(tx, address = '') {
  for (let n = 0; n < MANY; n++) {
    tx.write(Item, { name: `n${n}`, data: { address } });
    if (n % 1000 === 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 11);
    yield;
  }
  return tx.index;
}

for (const [name, factory] of Object.entries(backendFactories)) {
  t.test(`on ${name}, a long command lets reads go on, shows all at once, and is stored`, async (t) => {
    const connect = await factory();
    const system = await openPlatform(connect(), [Item]);
    const watch = collect(system.client.watch(Item));
    await waitFor(() => watch.events.length);
    let index: number | undefined;
    const seen = [];
    void system.run(writeMany).then((result) => {
      index = result;
    });
    for (; index === undefined; await new Promise(setImmediate)) seen.push(count(system));
    t.ok(seen.length > 5, 'the event loop had its turns');
    t.strictSame(
      seen.filter((found) => found !== 0 && found !== MANY),
      [],
    );
    t.strictSame([index, count(system)], [2, MANY]);
    await waitFor(() => watch.events.length === 1 + MANY);
    await system.close();
    const reopened = await openPlatform(connect(), [Item]);
    t.strictSame([reopened.store.state.index, count(reopened)], [2, MANY]);
    await reopened.close();
  });
}

t.test('a write that comes meanwhile waits for it, and builds on it', async (t) => {
  const backend = new SlowBackend();
  const system = await openPlatform(backend, [Item]);
  let attempts = 0;
  const long = system.run((tx) => writeMany(tx, `attempt ${++attempts}`));
  await waitFor(() => attempts === 2);
  const found = system.run((tx) =>
    tx.write(Item, { name: 'later', data: { address: tx.get(Item, 'n0').data.address } }),
  );
  t.match(await found, { version: (await long) + 1, data: { address: 'attempt 2' } });
});

t.test('one that throws, rolls back or cannot be stored leaves nothing behind', async (t) => {
  const backend = new SlowBackend();
  const system = await openPlatform(backend, [Item]);
  await t.rejects(
    system.run(function* (tx) {
      yield* writeMany(tx);
      throw new Error('at the very end');
    }),
    { message: 'at the very end' },
  );
  await system.run(function* (tx) {
    yield* writeMany(tx);
    tx.rollBack();
  });
  backend.holding = true;
  const doomed = t.rejects(system.run(writeMany), { message: 'the disk is on fire' });
  (await waitFor(() => backend.held.shift())).pass();
  (await waitFor(() => backend.held.shift())).fail();
  await doomed;
  backend.holding = false;
  t.strictSame([system.store.state.index, count(system)], [1, 0]);
  t.match(await system.run((tx) => tx.write(Item, { name: 'a', data: {} })), { version: 2 });
  t.equal(count(system), 1);
});

t.test('whoever begins to watch or to wait while it is being published misses nothing', async (t) => {
  const system = await openPlatform(new SlowBackend(), [Item]);
  const { store } = system;
  const { spans } = system.query((view) => view.get(Item, 'n0'));
  const { adopting } = store;
  const woken = [];
  let watch: ReturnType<typeof collect>;
  store.adopting = function* (successor) {
    const steps = adopting.call(store, successor);
    for (let n = 0; n < 1.5 * MANY; n++) steps.next();
    store.observe({ spans, ignoresStatus: true, changed: () => woken.push(count(system)) });
    watch = collect(system.client.watch(Item));
    while (watch.events.length === 0) yield;
    yield* steps;
  };
  await system.run(writeMany);
  t.strictSame(woken, [MANY]);
  await waitFor(() => watch.events.length === 1 + MANY);
  t.equal(watch.events[0].kind, 'end-of-snapshot');
});

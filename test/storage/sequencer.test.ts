import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { SlowBackend } from '../support/backends.js';
import { openPlatform } from '../support/platform.js';
import { testType } from '../support/server.js';

const Item = testType('Item');

async function setUp() {
  const backend = new SlowBackend();
  const system = await openPlatform(backend, [Item]);
  backend.holding = true;
  return {
    ...system,
    backend,
    nextBatch: () => waitFor(() => backend.held.shift()),
    append: (text) =>
      system.run((tx) =>
        tx.write(Item, { name: 'a', data: { address: (tx.get(Item, 'a')?.data.address ?? '') + text } }),
      ),
    stored: () => system.query((view) => view.get(Item, 'a')?.data.address).value,
  };
}

t.test('commands build on what is in flight, gather into one batch, and show only once durable', async (t) => {
  const { backend, nextBatch, append, stored } = await setUp();
  const first = append('1');
  const inFlight = await nextBatch();
  const rest = ['2', '3', '4'].map(append);
  await new Promise(setImmediate);
  t.strictSame([stored(), backend.held.length], [undefined, 0]);
  inFlight.pass();
  await first;
  t.equal(stored(), '1');
  const second = await nextBatch();
  t.strictSame(
    second.batch.map(({ index }) => index),
    [3, 4, 5],
  );
  second.pass();
  await Promise.all(rest);
  t.equal(stored(), '1234');
});

t.test('a failed batch fails all that was built on it, even what changed nothing', async (t) => {
  const { backend, nextBatch, append, stored, run, store } = await setUp();
  const first = append('1');
  const inFlight = await nextBatch();
  const refusal = run((tx) => tx.write(Item, { name: 'a', version: 0, data: {} }));
  const outcomes = Promise.allSettled([first, append('2'), append(''), refusal]);
  inFlight.fail();
  t.strictSame(
    (await outcomes).map(({ reason }) => reason?.message),
    Array(4).fill('the write could not be stored: the disk is on fire'),
  );
  t.strictSame([stored(), store.state.index], [undefined, 1]);
  backend.holding = false;
  await append('3');
  t.equal(stored(), '3');
});

t.test('a command that is not synchronous is refused, and leaves nothing behind', async (t) => {
  const { backend, stored, run } = await setUp();
  backend.holding = false;
  await t.rejects(
    run(async (tx) => tx.write(Item, { name: 'a', data: {} })),
    { message: 'must be synchronous' },
  );
  const kept = await run((tx) => tx);
  t.throws(() => kept.write(Item, { name: 'a', data: {} }), { message: 'the transaction has ended' });
  t.equal(stored(), undefined);
});

t.test('closing finishes the writes that were accepted, and takes no more', async (t) => {
  const { nextBatch, append, close } = await setUp();
  const accepted = append('1');
  const closed = close();
  await t.rejects(append('2'), { code: 'unavailable' });
  (await nextBatch()).pass();
  t.equal((await accepted).data.address, '1');
  await closed;
});

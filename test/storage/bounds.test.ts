import t from 'tap';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
import { MAX_TOMBSTONES } from '../../internal/storage/tombstones.js';
import { waitFor } from '../../sdk/testing.js';
import { openPlatform } from '../support/platform.js';
import { collect, testType } from '../support/server.js';

const [Item, Other] = [testType('Item'), testType('Other')];
const names = (prefix, count) => Array.from({ length: count }, (_, n) => `${prefix}-${n}`);

t.test('tombstones are bounded, yet no index falls, also across a restart', async (t) => {
  const rows = new Map();
  let system = await openPlatform(new MemoryBackend(rows), [Item, Other]);
  const churn = async (batch) => {
    await system.run((tx) => batch.map((name) => tx.write(Item, { name, data: {} })));
    await system.run((tx) => batch.map((name) => tx.delete(Item, name)));
    return system.store.state.index;
  };
  const indexes = () =>
    ['r0-1', 'r5-1', 'huge-1', 'never'].map((name) => system.query((view) => view.get(Item, name)).index);
  const deletedAt = [];
  for (let round = 0; round < 6; round++) deletedAt.push(await churn(names(`r${round}`, MAX_TOMBSTONES / 4)));
  const floor = deletedAt[2];
  t.strictSame(indexes(), [floor, deletedAt[5], floor, floor]);
  t.equal([...rows.keys()].filter((key) => key.startsWith('t ')).length, 3);

  let woken = false;
  const changed = () => {
    woken = true;
  };
  system.store.observe({ spans: system.query((view) => view.get(Item, 'never')).spans, changed });
  const ofOther = system.query((view) => view.list(Other)).spans;
  system.store.observe({ spans: ofOther, changed: () => t.fail("another type's cached answer was dropped") });
  const last = await churn(names('huge', MAX_TOMBSTONES + 1));
  t.ok(woken, 'a cached answer does not keep an index below the floor');
  t.strictSame([...rows.keys()], ['head']);
  system = await openPlatform(new MemoryBackend(rows), [Item, Other]);
  t.strictSame(indexes(), [last, last, last, last]);
  t.equal(system.query((view) => view.list(Other)).index, 1, 'another type has its own floor');
});

t.test('a slow watcher is cut off, a quick one is not, and an old index cannot be resumed from', async (t) => {
  const { client, close } = await openPlatform(new MemoryBackend(), [Item]);
  t.teardown(close);
  const quick = collect(client.watch(Item));
  const slow = client.watch(Item)[Symbol.asyncIterator]();
  await slow.next();
  for (let n = 0; n < 20; n++) await client.write(Item, { name: 'big', data: { address: String(n).padEnd(2 ** 20) } });
  await t.rejects(slow.next(), { code: 'aborted', message: 'fell too far behind' });
  const resumed = (afterIndex) => client.watch(Item, { afterIndex })[Symbol.asyncIterator]().next();
  t.equal((await resumed(1)).value.resource.version, 2, 'the slow one can resume');
  for (let n = 20; n < 60; n++) await client.write(Item, { name: 'big', data: { address: String(n).padEnd(2 ** 20) } });
  await waitFor(() => quick.events.length === 61);
  await t.rejects(resumed(2), { code: 'out_of_range', message: 'too old' });
  await t.rejects(resumed(1000), { code: 'out_of_range', message: 'ahead of this server' });
  t.equal((await resumed(60)).value.resource.version, 61);
});

t.test('resources of a type that no module defines are kept whole', async (t) => {
  const rows = new Map();
  const first = await openPlatform(new MemoryBackend(rows), [Item, Other]);
  const written = await first.client.write(Item, {
    name: 'kept',
    metadata: { a: 'b' },
    data: { address: 'x', meta: { k: 'v' } },
  });
  const without = await openPlatform(new MemoryBackend(rows), [Other]);
  await without.client.write(Other, { name: 'new', data: {} });
  const again = await openPlatform(new MemoryBackend(rows), [Item, Other]);
  t.strictSame(await again.client.read(Item, 'kept'), written);
});

t.test('a lost or outdated row is noticed when the state is loaded', async (t) => {
  const rows = new Map();
  const { client } = await openPlatform(new MemoryBackend(rows), [Item]);
  await client.write(Item, { name: 'a', data: {} });
  const [key, outdated] = [...rows].find(([each]) => each !== 'head');
  await client.write(Item, { name: 'a', data: { address: 'new' } });
  await t.rejects(openPlatform(new MemoryBackend(rows.set(key, outdated)), [Item]), {
    message: 'not at the version that was stored',
  });
  rows.delete(key);
  await t.rejects(openPlatform(new MemoryBackend(rows), [Item]), {
    message: '1 resources were stored, but 0 were found',
  });
});

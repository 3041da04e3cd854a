import t from 'tap';
import { isDeleting } from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { scratchDirectory, serverFor, testType } from '../support/server.js';

const Item = testType('Item');
const names = async (client) => (await client.list(Item)).map(({ id }) => id.name).join();
const pending = async (http) => (await http.get('/api/core/v1/deletedowner')).json.resources.length;

t.test('deleting an owner deletes all below it, minds finalizers, and spares a namesake', async (t) => {
  const { client, http } = await serverFor(t, { modules: [{ types: [Item] }] });
  const add = (name, owner?, metadata?) => client.write(Item, { name, owner: owner?.id, metadata, data: {} });
  const root = await add('root');
  await add('grandchild', await add('child', root));
  await add('held', root, { finalizers: 'x' });
  await Promise.all(Array.from({ length: 600 }, (_, n) => add(`many-${n}`, root)));
  await client.transact((operations) => {
    operations.delete(Item, 'root');
    operations.write(Item, { name: 'root', data: {} });
    operations.write(Item, { name: 'new-child', owner: { ...root.id, uid: '' }, data: {} });
  });
  await waitFor(async () => (await pending(http)) === 0);
  t.equal(await names(client), 'held,new-child,root');
  t.ok(isDeleting(await client.read(Item, 'held')));
  await t.rejects(add('orphan', root), { code: 'invalid_argument', message: 'does not exist with that uid' });
  t.equal((await http.put('/api/core/v1/deletedowner/x', { data: root.id })).status, 400);
});

t.test('what was not reaped before a restart is reaped after it', async (t) => {
  const dataDir = scratchDirectory();
  const Stubborn = testType('Item', {
    validateDelete({ id }) {
      if (id.name === 'a-stubborn') throw new Error('not now');
    },
  });
  const first = await serverFor(t, { dataDir, clock: new FakeClock(), modules: [{ types: [Stubborn] }] });
  const { id: owner } = await first.client.write(Item, { name: 'root', data: {} });
  for (const name of ['a-stubborn', 'b-willing']) await first.client.write(Item, { name, owner, data: {} });
  await first.client.delete(Item, 'root');
  await waitFor(() => first.logged.length);
  t.equal(await names(first.client), 'a-stubborn');
  t.equal((await first.http.del(`/api/core/v1/deletedowner/${owner.uid.toLowerCase()}`)).status, 400);
  await first.stop();

  const second = await serverFor(t, { dataDir, modules: [{ types: [Item] }] });
  await waitFor(async () => (await pending(second.http)) === 0);
  t.equal(await names(second.client), '');
});

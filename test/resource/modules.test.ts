import t from 'tap';
import { defineController, defineReaction, defineType, KvEntry } from '../../sdk/index.js';
import { setOp } from '../support/http.js';
import { serverFor, testType } from '../support/server.js';

const Mirror = testType('Mirror', { validateName() {} });

const mirror = defineReaction({
  to: KvEntry,
  run(tx, before, after) {
    if (after) tx.write(Mirror, { name: after.id.name, data: { address: Buffer.from(after.data.value).toString() } });
    else tx.delete(Mirror, before.id.name);
  },
});

t.test("a reaction to another module's change commits with it, at its index", async (t) => {
  const { http, client } = await serverFor(t, { modules: [{ types: [Mirror], reactions: [mirror] }] });
  await http.put('/v1/kv/a', 'v');
  t.match(await client.read(Mirror, 'a'), { version: (await http.get('/v1/kv/a')).index, data: { address: 'v' } });
  await client.delete(KvEntry, 'a');
  t.equal(await client.read(Mirror, 'a'), undefined);
});

t.test('a reaction that throws, or never ends, takes the whole transaction back', async (t) => {
  const echo = defineReaction({
    to: Mirror,
    run: (tx, _, after) => {
      if (after.data.address.startsWith('loop'))
        tx.write(Mirror, { name: after.id.name, data: { address: `${after.data.address}!` } });
      if (after.data.address === 'bug') throw new TypeError('a bug');
    },
  });
  const { http, client, logged } = await serverFor(t, { modules: [{ types: [Mirror], reactions: [mirror, echo] }] });
  t.match(await http.put('/v1/txn', [setOp('a', 'fine'), setOp('b', 'bug')]), { status: 500, text: 'a bug' });
  t.match(await http.put('/v1/kv/c', 'loop'), { status: 500, text: 'do not come to an end' });
  t.strictSame([await client.list(KvEntry), await client.list(Mirror), logged.length], [[], [], 2]);
});

t.test('what a caller does to its objects afterwards does not reach the store', async (t) => {
  const { client } = await serverFor(t, { modules: [{ types: [Mirror] }] });
  const input = {
    name: 'a',
    metadata: JSON.parse('{"__proto__":"m"}'),
    data: { meta: JSON.parse('{"__proto__":"d"}') },
  };
  const written = await client.write(Mirror, input);
  for (const map of [input.metadata, input.data.meta, written.metadata, written.data.meta]) map.added = 'later';
  const { metadata, data } = await client.read(Mirror, 'a');
  t.equal(JSON.stringify([metadata, data.meta]), '[{"__proto__":"m"},{"__proto__":"d"}]');
});

t.test('modules that cannot work together are refused at the start', async (t) => {
  const controller = defineController({ name: 'c', for: Mirror, reconcile() {} });
  for (const [module, message] of [
    [{ types: [KvEntry] }, 'the type kv.v1.Entry is defined twice'],
    [{ controllers: [controller] }, 'needs the type test.v1.Mirror'],
    [{ types: [Mirror], controllers: [controller, controller] }, 'the controller c is defined twice'],
    [{ reactions: [{ to: Mirror, run() {} }] }, 'is not registered'],
    [{ routes: [{ path: '/v1/kv/*key', query() {} }] }, 'GET /v1/kv/*key is defined twice'],
  ]) {
    await t.rejects(serverFor(t, { modules: [module] }), { message });
  }
  t.throws(() => defineType({ ...Mirror, group: 'My Group' }), { message: 'the group of a type must be' });
});

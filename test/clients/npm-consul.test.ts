import Consul from 'consul';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

const [host, port] = (await agentFor(t, durable(scratchDirectory()))).address.split(':');
const consul = new Consul({ host, port });

t.test('KV calls', async (t) => {
  t.equal(await consul.kv.get('app/a'), undefined);
  t.equal(await consul.kv.set({ key: 'app/a', value: 'größe', flags: 7 }), true);
  await consul.kv.set('app/dir/b c', 'two');
  const entry = await consul.kv.get('app/a');
  t.match(entry, { Key: 'app/a', Value: 'größe', Flags: 7 });
  t.notOk(await consul.kv.set({ key: 'app/a', value: 'late', cas: entry.ModifyIndex - 1 }));
  t.equal(await consul.kv.set({ key: 'app/a', value: 'one', cas: entry.ModifyIndex }), true);
  t.strictSame(
    (await consul.kv.get({ key: 'app/', recurse: true })).map(({ Value }) => Value),
    ['one', 'two'],
  );
  t.strictSame(await consul.kv.keys({ key: 'app/', separator: '/' }), ['app/a', 'app/dir/']);
  t.match(await consul.transaction.create([{ KV: { Verb: 'get', Key: 'app/a' } }]), {
    Results: [{ KV: { Value: btoa('one') } }],
  });
  await consul.kv.del({ key: 'app/', recurse: true });
  t.equal(await consul.kv.get('app/dir/b c'), undefined);
  t.strictSame(await consul.status.peers(), [await consul.status.leader()]);
});

t.test('a key watch sees the key appear, change and go', async (t) => {
  const seen = [];
  const watch = consul.watch({ method: consul.kv.get, options: { key: 'watched' } });
  watch.on('change', (entry) => seen.push(entry?.Value)).on('error', (error) => seen.push(error));
  t.teardown(() => watch.end());
  for (const [position, change] of [
    () => {},
    () => consul.kv.set('watched', '1'),
    () => consul.kv.set('watched', '2'),
    () => consul.kv.del('watched'),
  ].entries()) {
    await change();
    await waitFor(() => seen.length > position);
  }
  t.strictSame(seen, [undefined, '1', '2', undefined]);
});

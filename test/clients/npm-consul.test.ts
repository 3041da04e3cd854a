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

t.test('services, checks and health', async (t) => {
  await consul.agent.service.register({ name: 'web', port: 80, tags: ['v1'], meta: { a: 'b' }, check: { ttl: '1m' } });
  const healthy = () => consul.health.service({ service: 'web', passing: true, tag: 'v1' });
  t.strictSame(await healthy(), []);
  await consul.agent.check.pass({ id: 'service:web', note: 'fine' });
  t.match(await healthy(), [{ Service: { Port: 80, Meta: { a: 'b' } } }]);
  await consul.catalog.register({ node: 'far', address: '192.0.2.1', service: { service: 'db', port: 5432 } });
  t.strictSame(await consul.catalog.service.list(), { consul: [], db: [], web: ['v1'] });
  const { ID } = await consul.query.create({ name: 'q', service: { service: 'db' } });
  t.match(await consul.query.execute(ID), { Nodes: [{ Node: { Node: 'far' } }] });
  await consul.agent.service.maintenance({ id: 'web', enable: true });
  t.strictSame(await healthy(), []);
  await consul.agent.service.deregister('web');
  t.strictSame(await consul.agent.service.list(), {});
});

t.test('sessions, locks and events', async (t) => {
  const [a, b] = [
    (await consul.session.create({ ttl: '10s', lockdelay: '0s' })).ID,
    (await consul.session.create()).ID,
  ];
  const acquire = (session) => consul.kv.set({ key: 'lock', value: session, acquire: session });
  t.strictSame([await acquire(a), Boolean(await acquire(b))], [true, false]);
  t.match(await consul.session.renew(a), [{ TTL: '10s' }]);
  await consul.session.destroy(a);
  t.equal(await acquire(b), true);
  await consul.event.fire('deploy', 'now');
  t.match(await consul.event.list('deploy'), [{ Payload: 'now' }]);
});

import t from 'tap';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { SlowBackend } from '../support/backends.js';
import { createSession, instance, must, register } from '../support/discovery.js';
import { kvOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const EXTERNAL = { Node: 'n', NodeChecks: [] };

async function setUp(t, options = {}) {
  const clock = new FakeClock();
  const server = await serverFor(t, { clock, ...options });
  const { http } = server;
  await register(http, 'n', instance('web'));
  return {
    ...server,
    clock,
    exists: async (id) => (await http.get(`/v1/session/info/${id}`)).json.length > 0,
    acquire: async (key, id) => (await must(http.put(`/v1/kv/${key}?acquire=${id}`, 'v'))).json,
    read: async (key) => (await http.get(`/v1/kv/${key}`)).text,
  };
}

t.test('null for its checks means none, so that an external node can have one', async (t) => {
  const { http } = await setUp(t);
  t.equal((await http.put('/v1/session/create', { Node: 'n' })).status, 400);
  t.equal((await http.put('/v1/session/create', { Node: 'n', Checks: null })).status, 200);
});

t.test('a session with a TTL of 10 s is alive at 19 s and gone at 20 s', async (t) => {
  const { http, clock, exists } = await setUp(t);
  const id = await createSession(http, { ...EXTERNAL, TTL: '10s' });
  clock.advance(5000);
  await must(http.put(`/v1/session/renew/${id}`));
  clock.advance(19_000);
  await http.put('/v1/kv/turn', 'over');
  t.ok(await exists(id));
  clock.advance(1000);
  t.equal((await http.put(`/v1/session/renew/${id}`)).status, 404);
  await waitFor(async () => !(await exists(id)));
});

t.test('a renewal counts while a long command is being stored, and an expiry waits for that', async (t) => {
  const backend = new SlowBackend();
  const { http, clock, exists } = await setUp(t, { backend, config: 'limits { txn_max_ops = 2000 }' });
  await must(
    http.put(
      '/v1/txn',
      Array.from({ length: 1500 }, (_, n) => kvOp('set', `tree/${n}`)),
    ),
  );
  const [kept, lost] = [
    await createSession(http, { ...EXTERNAL, TTL: '10s' }),
    await createSession(http, { ...EXTERNAL, TTL: '10s' }),
  ];
  backend.holding = true;
  const deleted = http.del('/v1/kv/tree/?recurse');
  await waitFor(() => backend.held[0]?.batch[0]?.writes.length > 1500 || backend.held.shift()?.pass());
  clock.advance(15_000);
  await must(http.put(`/v1/session/renew/${kept}`));
  clock.advance(10_000);
  t.ok(await exists(lost));
  backend.holding = false;
  backend.held.shift().pass();
  await must(deleted);
  await waitFor(async () => !(await exists(lost)));
  t.ok(await exists(kept));
});

t.test('LockDelay is seconds or nanoseconds by its size', async (t) => {
  const { http } = await setUp(t);
  for (const [LockDelay, nanoseconds] of [
    [5, 5e9],
    [5000, 5000],
    ['2s', 2e9],
    [undefined, 15e9],
  ]) {
    const id = await createSession(http, { ...EXTERNAL, LockDelay });
    t.equal((await http.get(`/v1/session/info/${id}`)).json[0].LockDelay, nanoseconds);
  }
  t.match(await http.put('/v1/session/create', { ...EXTERNAL, LockDelay: '5' }), { status: 400, text: 'LockDelay' });
});

t.test('errors have the status and first words that Patroni reads', async (t) => {
  const { http } = await setUp(t);
  t.match(await http.put('/v1/session/create', { TTL: '1s' }), { status: 500, text: /^Invalid Session TTL/ });
  t.match(await http.put(`/v1/kv/a?acquire=${crypto.randomUUID()}`), { status: 500, text: /^invalid session/ });
});

t.test('whatever ends a session frees its keys in the same step', async (t) => {
  const { http, acquire, read, exists } = await setUp(t);
  for (const end of [
    (id) => http.put(`/v1/session/destroy/${id}`),
    (id) => http.put('/v1/txn', [{ Session: { Verb: 'delete', Session: { ID: id } } }]),
    (id) => http.del(`/api/session/v1/session/${id}`),
    () => register(http, 'n', instance('web', 'critical')),
    () => http.put('/v1/catalog/deregister', { Node: 'n', ServiceID: 'web' }),
    () => http.put('/v1/catalog/deregister', { Node: 'n' }),
  ]) {
    for (const Behavior of ['release', 'delete']) {
      await register(http, 'n', instance('web'));
      const id = await createSession(http, { ...EXTERNAL, ServiceChecks: [{ ID: 'web-up' }], Behavior, LockDelay: 0 });
      t.ok(await acquire('k', id));
      await must(end(id));
      t.notOk(await exists(id));
      t.match(await read('k'), Behavior === 'delete' ? /^$/ : /^(?!.*Session).*"Value"/);
    }
  }
});

t.test('a lock delay outlasts a restart, and then ends', async (t) => {
  const dataDir = scratchDirectory();
  const first = await setUp(t, { dataDir });
  const [holder, next] = [await createSession(first.http, EXTERNAL), await createSession(first.http, EXTERNAL)];
  t.strictSame([await first.acquire('k', holder), await first.acquire('k', next)], [true, false]);
  await first.http.put(`/v1/session/destroy/${holder}`);
  await first.stop();
  const { acquire, clock, http } = await setUp(t, { dataDir });
  clock.advance(14_000);
  t.notOk(await acquire('k', next));
  t.equal((await http.put('/v1/txn', [kvOp('lock', 'k', { Session: next })])).status, 409);
  clock.advance(1000);
  t.ok(await acquire('k', next));
  await waitFor(async () => (await http.get('/api/session/v1/lockdelay')).json.resources.length === 0);
});

t.test('a generic write cannot take a lock', async (t) => {
  const { http, acquire, read } = await setUp(t);
  const [holder, thief] = [await createSession(http, EXTERNAL), await createSession(http, EXTERNAL)];
  await acquire('k', holder);
  t.equal((await http.put('/api/kv/v1/entry/k', { data: { session: thief } })).status, 400);
  t.match(await read('k'), holder);
});

t.test('a session with no checks has an empty list of them', async (t) => {
  const { http } = await serverFor(t);
  const { ID } = await waitFor(async () => (await http.put('/v1/session/create', { Checks: [] })).json);
  t.strictSame((await http.get(`/v1/session/info/${ID}`)).json[0].NodeChecks, []);
});

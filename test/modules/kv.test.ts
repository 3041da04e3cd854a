import t from 'tap';
import { lockArbiters } from '../../internal/modules/kv/index.js';
import { KvEntry, namespaceSources } from '../../sdk/index.js';
import { kvOp, setOp } from '../support/http.js';
import { serverFor } from '../support/server.js';

t.test('a key is decoded once and stored exactly, through /v1/kv, /v1/txn and /api', async (t) => {
  const { http } = await serverFor(t);
  const keys = [
    '/lead',
    'a//b',
    'a/./b',
    'a/../b',
    'a\\b',
    'a%2Fb',
    'a;b',
    'dir/',
    'n\u00a0b',
    '__proto__',
    'constructor',
    '*',
    ':x',
    '#?&+= ',
    '\uffff',
    '🙂',
  ];
  for (const key of keys) {
    t.equal((await http.put(`/v1/kv/${encodeURIComponent(key)}`, key)).status, 200);
    t.equal(
      atob((await http.put('/v1/txn', [kvOp('get', key)])).json.Results[0].KV.Value),
      Buffer.from(key).toString('latin1'),
    );
    t.equal((await http.get(`/api/kv/v1/entry/${encodeURIComponent(key)}`)).json.id.name, key);
  }
  t.strictSame(
    (await http.get('/v1/kv/?keys')).json,
    keys.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))),
  );
  for (const key of keys.slice(0, 5))
    t.equal((await http.get(`/v1/kv/${key}?raw`)).text, key, 'a path is never tidied');
  for (const key of ['line\nbreak', 'nul\0']) t.equal((await http.put('/v1/txn', [setOp(key, 'x')])).status, 409);
  t.equal((await http.put('/v1/kv/%FF')).status, 400);
});

t.test('a parameter that cannot be read refuses the write, and names itself', async (t) => {
  const { http } = await serverFor(t);
  for (const query of ['cas=', 'cas=1.0', 'flags=18446744073709551616', 'flags=-1']) {
    t.match(await http.put(`/v1/kv/a?${query}`), { status: 400, text: `?${query.split('=')[0]}` });
  }
  t.equal((await http.put('/v1/kv/a?cas=%zz')).status, 400);
  t.equal((await http.get('/v1/kv/a')).status, 404);
});

t.test('status and metadata are invisible to /v1, and a PUT keeps them', async (t) => {
  const { http, client } = await serverFor(t);
  const entry = await client.write(KvEntry, { name: 'a', data: {} });
  const parked = http.get(`/v1/kv/a?index=${entry.version}&wait=300ms`);
  await client.writeStatus(entry, 'checker', [{ type: 'Seen' }]);
  await client.write(KvEntry, { name: 'a', metadata: { team: 'x' }, data: {} });
  t.equal((await parked).index, entry.version);
  t.equal((await http.put(`/v1/kv/a?cas=${entry.version}`, 'new')).text, 'true');
  t.match(await client.read(KvEntry, 'a'), { metadata: { team: 'x' }, status: { checker: {} } });
  await t.rejects(client.write(KvEntry, { name: 'a', metadata: { finalizers: 'x' }, data: {} }), {
    message: 'takes no finalizers',
  });
});

t.test('with no module for sessions, every session is invalid', async (t) => {
  const { http } = await serverFor(t);
  t.match(await http.put('/v1/kv/a?acquire=s1'), { status: 500, text: /^invalid session/ });
  t.equal((await http.put('/v1/kv/a?release=s1')).text, 'false');
});

t.test('a lock has one holder, and no endpoint gets round that', async (t) => {
  const sessions = lockArbiters.add((_, session) => ({ s1: true, s2: true, delayed: false })[session]);
  const { http, client } = await serverFor(t, { modules: [{ extensions: [sessions] }] });
  const answers = (...queries) =>
    queries.reduce(async (done, query) => [...(await done), (await http.put(`/v1/kv/a?${query}`, query)).json], []);
  const lock = async () => (await http.get('/v1/kv/a')).json.map(({ Session, LockIndex }) => [Session, LockIndex])[0];
  t.strictSame(await answers('acquire=delayed', 'acquire=s1', 'acquire=s1', 'acquire=s2', 'release=s2', 'plain'), [
    false,
    true,
    true,
    false,
    false,
    true,
  ]);
  await client.write(KvEntry, { name: 'a', data: { flags: 1n } });
  for (const data of [{ session: 's2' }, { lockIndex: 9n }])
    await t.rejects(client.write(KvEntry, { name: 'a', data }), { code: 'invalid_argument' });
  t.strictSame(await lock(), ['s1', 1]);
  const handOver = [
    kvOp('check-session', 'a', { Session: 's1' }),
    kvOp('unlock', 'a', { Session: 's1' }),
    kvOp('lock', 'a', { Session: 's2' }),
  ];
  t.equal((await http.put('/v1/txn', handOver)).status, 200);
  t.equal((await http.put('/v1/txn', handOver)).json.Errors.length, 2);
  await answers('release=s2');
  t.strictSame(await lock(), [undefined, 2]);
});

t.test('keys are scoped by the namespace of the request or of the operation', async (t) => {
  const { http } = await serverFor(t, {
    modules: [{ extensions: [namespaceSources.add((_, name) => name === 'team')] }],
  });
  await http.put('/v1/kv/a?ns=team', 'by query');
  await http.put('/v1/kv/b', 'by header', { 'X-Consul-Namespace': 'team' });
  await http.put('/v1/txn', [kvOp('set', 'c', { Namespace: 'team' }), kvOp('set', 'd')]);
  t.strictSame((await http.get('/v1/kv/?keys')).json, ['d']);
  t.strictSame((await http.get('/v1/kv/?keys&ns=team')).json, ['a', 'b', 'c']);
  t.match(await http.put('/v1/kv/a?ns=absent'), { status: 400, text: 'does not exist' });
  t.equal((await http.del('/v1/kv/?recurse&ns=*')).status, 400);
});

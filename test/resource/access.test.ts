// The hooks that ACLs plug into, with a stand-in whose rules are KV entries.
import t from 'tap';
import { authorizers, createClient, KvEntry, PraetorError } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { kvOp } from '../support/http.js';
import { collect, serverFor, testType } from '../support/server.js';

const Secret = testType('Secret', {
  redact: ({ id, data }, authorizer) =>
    authorizer.allows({ kind: 'reveal', namespace: '', name: id.name, access: 'read' })
      ? undefined
      : { ...data, address: '<hidden>' },
});

// The entry tokens/T lists what T may do, as lines of "KIND ACCESS PREFIX".
const rules = authorizers.add((view, token) => {
  const entry = view.get(KvEntry, `tokens/${token}`);
  if (!entry) throw new PraetorError('permission_denied', 'ACL not found');
  const lines = Buffer.from(entry.data.value).toString().split('\n');
  return { allows: ({ kind, access, name }) => lines.some((line) => `${kind} ${access} ${name}`.startsWith(line)) };
});

async function setUp(t, ...lines) {
  const server = await serverFor(t, { modules: [{ types: [Secret], extensions: [rules] }] });
  const grant = (token, ...granted) =>
    server.client.write(KvEntry, { name: `tokens/${token}`, data: { value: Buffer.from(granted.join('\n')) } });
  await grant('user', ...lines);
  for (const name of ['mine/a', 'theirs/b']) await server.client.write(KvEntry, { name, data: {} });
  return { ...server, grant, user: createClient({ url: server.url, token: 'user' }) };
}

t.test('/v1 refuses, filters and says so, and takes the token in three ways', async (t) => {
  const { http, grant } = await setUp(t, 'key read mine/', 'key write mine/');
  t.equal((await http.get('/v1/kv/mine/a')).status, 403);
  t.equal((await http.get('/v1/kv/mine/a', { 'X-Consul-Token': 'user' })).status, 200);
  t.equal((await http.get('/v1/kv/mine/a', { Authorization: 'Bearer user' })).status, 200);
  for (const path of ['theirs/b', 'theirs/absent']) t.equal((await http.get(`/v1/kv/${path}?token=user`)).status, 403);
  for (const query of ['', '&cas=1']) t.equal((await http.put(`/v1/kv/theirs/b?token=user${query}`)).status, 403);
  t.equal((await http.del('/v1/kv/?recurse&token=user')).status, 403);
  t.match((await http.put('/v1/txn?token=user', [kvOp('delete', 'mine/a'), kvOp('check-index', 'theirs/b')])).json, {
    Errors: [{ OpIndex: 1, What: 'Permission denied' }],
  });

  await grant('admin', 'key');
  t.equal((await http.get('/v1/kv/?keys&token=admin')).json.length, 4);
  const { json, headers } = await http.get('/v1/kv/?keys&token=user');
  t.strictSame([json, headers['x-consul-results-filtered-by-acls']], [['mine/a'], 'true']);
});

t.test('a change of permissions reaches cached answers, parked queries and open watches', async (t) => {
  const { http, client, user, grant } = await setUp(t, 'key read mine/');
  const { index } = await http.get('/v1/kv/mine/a?token=user');
  await grant('user', 'key read mine/', 'key read other/');
  t.equal((await http.get('/v1/kv/mine/a?token=user')).index, index, 'it is no part of the index');
  const parked = http.get(`/v1/kv/mine/a?token=user&index=${index}`);
  const watch = collect(user.watch(KvEntry));
  await waitFor(() => watch.events.length === 2);

  await grant('user', 'key read other/');
  t.strictSame([(await parked).status, (await http.get('/v1/kv/mine/a?token=user')).status], [403, 403]);
  for (const name of ['mine/c', 'other/d']) await client.write(KvEntry, { name, data: {} });
  await waitFor(() => watch.events.length === 3);
  t.strictSame(
    watch.events.map(({ resource }) => resource?.id.name),
    ['mine/a', undefined, 'other/d'],
  );
});

t.test('a type with no hook is guarded by its ID, and redaction holds on every path', async (t) => {
  const { client, user, http } = await setUp(t, 'test.v1.Secret read a', 'test.v1.Secret write a');
  const owner = await client.write(Secret, { name: 'b', data: { address: 'hunter2' } });
  await client.write(Secret, { name: 'a-owned', owner: owner.id, data: { address: 'hunter2' } });
  for (const call of [
    user.read(Secret, 'b'),
    user.write(Secret, { name: 'b', data: {} }),
    user.delete(Secret, 'b'),
    user.writeStatus(owner, 'k', []),
  ].map((each) => each.catch((error) => error.code))) {
    t.equal(await call, 'permission_denied');
  }
  const watch = collect(user.watch(Secret));
  await waitFor(() => watch.events.length === 2);
  const shown = [
    await user.write(Secret, { name: 'a', data: { address: 'hunter2' } }),
    await user.read(Secret, 'a'),
    ...(await user.list(Secret)),
    (await http.get('/api/test/v1/secret/a?token=user')).json,
    watch.events[0].resource,
    (await waitFor(() => watch.events[2])).resource,
  ];
  t.strictSame(
    shown.map(({ data }) => data.address),
    Array(7).fill('<hidden>'),
  );
  t.notOk(Buffer.from((await user.listByOwner(owner.id))[0].data.value).includes('hunter2'));
  t.strictSame(await user.list(Secret, { filter: 'data.address == hunter2' }), [], 'nor can a filter guess at it');
  t.equal((await client.read(Secret, 'a')).data.address, 'hunter2');
});

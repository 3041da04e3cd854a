import t from 'tap';
import { KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { LinkedBackends } from '../support/linked-backends.js';
import { collect, serverFor } from '../support/server.js';

async function setUp(t) {
  const cluster = new LinkedBackends();
  const link = [cluster.add(), cluster.add()];
  const leader = await serverFor(t, { backend: link[0], config: 'node_name = "one"' });
  const follower = await serverFor(t, { backend: link[1], config: 'node_name = "two"' });
  return { cluster, link, leader, follower };
}

t.test('a follower forwards commands, and gives the same answers and indexes as the leader', async (t) => {
  const { leader, follower } = await setUp(t);
  const watch = collect(follower.client.watch(KvEntry));
  await waitFor(() => watch.events.length);
  for (const key of ['a', 'b']) t.equal((await follower.http.put(`/v1/kv/t/${key}`, key)).text.trim(), 'true');
  t.equal((await follower.http.put('/v1/kv/t/a?cas=0')).text.trim(), 'false');
  await leader.http.del('/v1/kv/t/b');
  const [ours, theirs] = await Promise.all([follower, leader].map(({ http }) => http.get('/v1/kv/t/?recurse')));
  t.strictSame([ours.json, ours.index], [theirs.json, theirs.index]);
  t.strictSame(
    watch.events.map(({ kind }) => kind),
    ['end-of-snapshot', 'upsert', 'upsert', 'delete'],
  );
});

t.test('only a stale read may be behind, and it says by how much', async (t) => {
  const { link, leader, follower } = await setUp(t);
  await leader.http.put('/v1/kv/k', 'old');
  link[1].lagging = true;
  for (const mode of ['', '&consistent', '&max_stale=1s']) {
    const before = (await follower.http.get('/v1/kv/k?raw')).text;
    await leader.http.put('/v1/kv/k', `new${mode}`);
    t.match(await follower.http.get('/v1/kv/k?raw&stale'), {
      text: before,
      headers: { 'x-consul-lastcontact': '7000' },
    });
    t.equal((await follower.http.get(`/v1/kv/k?raw${mode}`)).text, `new${mode}`);
  }
});

t.test('a new leader goes on from where the old one stopped, also one that led before', async (t) => {
  const { cluster, link, leader, follower } = await setUp(t);
  const versions = [];
  for (const turn of [1, 0, 1]) {
    for (const { client } of [leader, follower])
      versions.push(
        (
          await client.write(KvEntry, {
            name: 'k',
            version: versions.at(-1) ?? 0,
            data: { flags: BigInt(versions.length) },
          })
        ).version,
      );
    cluster.elect(link[turn]);
  }
  t.strictSame(
    versions,
    [...new Set(versions)].sort((a, b) => a - b),
  );
});

t.test('loading the state again ends watches and drops cached answers', async (t) => {
  const { link, leader, follower } = await setUp(t);
  const watch = collect(follower.client.watch(KvEntry));
  t.equal((await follower.http.get('/v1/kv/k?stale')).status, 404);
  link[1].lagging = true;
  await leader.http.put('/v1/kv/k', 'v');
  await link[1].reload();
  t.equal((await follower.http.get('/v1/kv/k?stale')).status, 200);
  t.match(watch.error, { code: 'aborted' });
});

import t from 'tap';
import { KvEntry } from '../../sdk/index.js';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const config = 'kv { history = 4 }';
const valuesOf = ({ json }) => json.map(({ Value, Deleted }) => (Deleted ? 'deleted' : atob(Value)));
const storedVersions = async (http) => (await http.get('/api/kv/v1/version')).json.resources.length;

t.test('pages are all at one index', async (t) => {
  const { http } = await serverFor(t);
  for (const key of ['a', 'b/1', 'b/2', 'c', 'd']) await http.put(`/v1/kv/p/${key}`, 'old');
  const pagesOf = async (search, between = () => {}) => {
    const pages = [await http.get(`/v1/kv/p/?${search}&limit=2`)];
    await between();
    const cursor = () => pages.at(-1).headers['x-praetor-cursor'];
    while (cursor()) pages.push(await http.get(`/v1/kv/p/?${search}&cursor=${cursor()}`));
    return pages;
  };
  t.same(
    (await pagesOf('keys&separator=/')).map(({ json }) => json),
    [
      ['p/a', 'p/b/'],
      ['p/c', 'p/d'],
    ],
  );
  const whole = (await http.get('/v1/kv/p/?recurse')).json;
  const pages = await pagesOf('recurse', () =>
    Promise.all([http.put('/v1/kv/p/c', 'new'), http.del('/v1/kv/p/d'), http.put('/v1/kv/p/e')]),
  );
  t.same(
    pages.flatMap(({ json }) => json),
    whole,
  );
  t.equal(new Set(pages.map(({ index }) => index)).size, 1);
  const another = `recurse&cursor=${pages[0].headers['x-praetor-cursor']}`;
  for (const search of ['recurse&limit=0', 'limit=2', 'recurse&cursor=junk', 'recurse&limit=-1', another])
    t.equal((await http.get(`/v1/kv/p?${search}`)).status, 400, search);
});

t.test('a key with a TTL goes at its time, also across a restart, unless it is written again', async (t) => {
  const [clock, dataDir] = [new FakeClock(), scratchDirectory()];
  const first = await serverFor(t, { clock, dataDir });
  for (const key of ['brief', 'kept', 'renewed']) await first.http.put(`/v1/kv/${key}?ttl=30s`, 'x');
  for (const ttl of ['0s', '-1s', 'soon', '30']) t.equal((await first.http.put(`/v1/kv/bad?ttl=${ttl}`)).status, 400);
  clock.advance(29_000);
  await first.http.put('/v1/kv/kept', 'x');
  await first.http.put('/v1/kv/renewed?ttl=30s', 'x');
  await first.stop();
  const { http, client } = await serverFor(t, { clock, dataDir });
  const { index } = await http.get('/v1/kv/brief');
  const parked = http.get(`/v1/kv/brief?index=${index}`);
  clock.advance(1000);
  t.same((await http.get('/v1/kv/?keys')).json, ['kept', 'renewed']);
  t.equal((await parked).status, 404);
  await waitFor(async () => !(await client.read(KvEntry, 'brief')));
  t.equal((await http.put('/v1/kv/brief?cas=0', 'x')).json, true);
});

t.test('?ttl=keep changes a value, and leaves its end where it was', async (t) => {
  const clock = new FakeClock();
  const { http } = await serverFor(t, { clock });
  await http.put('/v1/kv/brief?ttl=30s', 'old');
  clock.advance(29_000);
  for (const key of ['brief', 'lasting']) await http.put(`/v1/kv/${key}?ttl=keep`, 'new');
  t.equal((await http.get('/v1/kv/brief?raw')).text, 'new');
  clock.advance(1000);
  t.same((await http.get('/v1/kv/?keys')).json, ['lasting']);
});

t.test('the history lists versions and deletes, newest first, and a write returns its index', async (t) => {
  const { http, url } = await serverFor(t, { config });
  const cli = (...args) => praetor(['kv', ...args], { env: { CONSUL_HTTP_ADDR: url } });
  for (const value of ['1', '2', '3', '3']) await http.put(`/v1/kv/k?flags=${value}`, value);
  await http.put('/v1/kv/k:0', 'another');
  const [deleted, written] = [await http.del('/v1/kv/k'), await http.put('/v1/kv/k', '4')];
  const history = await http.get('/v1/kv/k?history');
  t.same(valuesOf(history), ['4', 'deleted', '3', '2']);
  t.match(history.json, [{ Key: 'k', ModifyIndex: written.index }, { ModifyIndex: deleted.index }]);
  t.match(await cli('history', 'k'), { stdout: /now +0 +4\n.*\(deleted\)/ });
  t.match(await cli('rollback', 'k'), { code: 0 });
  t.match((await http.get('/v1/kv/k')).json, [{ Value: btoa('3'), Flags: 3 }]);
  t.match(await cli('rollback', 'k', `${written.index}`), { code: 0 });
  t.equal((await http.get('/v1/kv/k?raw')).text, '4');
  t.match(await cli('rollback', 'k', '1'), { code: 1, stderr: 'no value at index 1' });
  t.equal((await http.get('/v1/kv/never?history')).status, 404);
  t.match(await (await serverFor(t)).http.get('/v1/kv/k?history'), { status: 400, text: 'keeps no history' });
});

t.test('the history is bounded in age and in size', async (t) => {
  const clock = new FakeClock();
  const { http } = await serverFor(t, {
    clock,
    config: 'kv { history = 4 history_max_age = "1h" history_max_bytes = 100000 }',
  });
  for (let key = 0; key < 20; key++) {
    clock.advance(1);
    for (const value of ['x'.repeat(20_000), 'now']) await http.put(`/v1/kv/${key}`, value);
  }
  await waitFor(async () => (await storedVersions(http)) <= 5);
  t.equal((await http.get('/v1/kv/19?history')).json.length, 2, 'the latest stay');
  clock.advance(3_600_001);
  t.same(valuesOf(await http.get('/v1/kv/19?history')), ['now']);
  await waitFor(async () => (await storedVersions(http)) === 0);
});

t.test("the history is under its key's rule", async (t) => {
  const { make, grant } = await guardedServer(t, { config });
  for (const key of ['open', 'open:0']) for (const value of ['1', '2']) await make(`kv/${key}`, value);
  const reader = await grant(rule('key', 'open', 'read'));
  t.same(valuesOf(await reader.get('/v1/kv/open?history')), ['2', '1']);
  t.equal((await reader.get('/v1/kv/open:0?history')).status, 403);
  t.equal(await storedVersions(reader), 1);
});

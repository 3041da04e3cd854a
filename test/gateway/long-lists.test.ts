import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { LongList, listText } from '../../internal/gateway/list-text.js';
import { jsonList } from '../../internal/lib/json/list.js';
import { FakeClock } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { serverFor } from '../support/server.js';

const numbers = (length) => Array.from({ length }, (_, n) => n);

async function textOf(list, indent) {
  const text = listText(list, indent);
  let whole = '';
  if (text instanceof LongList) for await (const piece of text.pieces()) whole += piece;
  return whole || text;
}

t.test('a list reads the same in pieces as in one, whatever is left out', async (t) => {
  for (const length of [0, 1, 500, 501, 1700])
    for (const keeps of [() => true, () => false, ({ n }) => n >= 1200, ({ n }) => n < 3]) {
      const items = numbers(length).map((n) => ({ n, text: 'a\nb', inner: [n] }));
      const list = jsonList(items, (item) => item, keeps);
      t.ok((await textOf(list, '')) === JSON.stringify(items.filter(keeps)));
      t.ok((await textOf(list, '    ')) === `${JSON.stringify(items.filter(keeps), undefined, 4)}\n`);
    }
});

t.test('a long list arrives whole, plain or compressed, also if it is too large to hold', async (t) => {
  const { http } = await serverFor(t, { config: 'limits { txn_max_ops = 2000 }' });
  const keys = numbers(1500).map((n) => `a/${String(n).padStart(4, '0')}`);
  await http.put(
    '/v1/txn',
    keys.map((key) => setOp(key, key)),
  );
  const check = async (expected, isHeld) => {
    const [plain, packed] = await Promise.all(
      [{}, { 'Accept-Encoding': 'gzip' }].map((headers) => http.get('/v1/kv/?recurse', headers)),
    );
    t.equal(plain.json.map(({ Key }) => Key).join(), expected.join());
    t.equal('content-length' in plain.headers, isHeld);
    t.ok(gunzipSync(packed.bytes).equals(plain.bytes));
    t.equal(packed.index, plain.index);
  };
  await check(keys, true);
  // Its start no longer tells its size.
  for (const key of ['b', 'c']) await http.put(`/v1/kv/${key}`, Buffer.alloc(400_000));
  await check([...keys, 'b', 'c'], false);
});

t.test('a list of more keys than one turn takes behaves as a short one does', async (t) => {
  const clock = new FakeClock();
  const config = 'limits { txn_max_ops = 4096 }';
  const { root, grant, stop } = await guardedServer(t, { clock, config });
  const fill = (from, count) =>
    must(
      root.put(
        '/v1/txn',
        numbers(count).map((n) => setOp(`a/${from + n}`, '')),
      ),
    );
  const after = ({ index }, more = '') => root.get(`/v1/kv/a/?keys&index=${index}${more}`);
  for (let from = 0; from < 8192; from += 4096) await fill(from, 4096);
  const short = await root.get('/v1/kv/a/?keys');

  const growing = after(short);
  await root.get('/v1/kv/a/0');
  await fill(8192, 1000);
  const long = await growing;
  t.equal(long.json.length, 9192, 'a parked query follows it past the limit');

  await must(root.put('/v1/kv/elsewhere'));
  t.equal((await after(long, '&wait=50ms')).index, long.index, 'it has an index of its own');
  const page = await root.get('/v1/kv/a/?keys&limit=2');
  t.strictSame([page.json, page.index], [['a/0', 'a/1'], long.index]);

  const reader = await grant(rule('key', 'a/7', 'read'));
  const narrow = await reader.get('/v1/kv/a/?keys');
  t.strictSame([narrow.json, narrow.headers['x-consul-results-filtered-by-acls']], [['a/7'], 'true']);

  // Whoever asks after a write sees it, though an evaluation from before it is under way.
  const parked = [after(long), after(long)];
  for (const n of numbers(3)) {
    const earlier = root.get('/v1/kv/a/?keys');
    await must(root.del(`/v1/kv/a/${n}`));
    t.notOk((await root.get('/v1/kv/a/?keys')).json.includes(`a/${n}`));
    await earlier;
  }
  for (const { index } of await Promise.all(parked)) t.ok(index > long.index);

  await must(root.put('/v1/kv/a/brief?ttl=1m'));
  const expiring = after(await root.get('/v1/kv/a/?keys'));
  clock.advance(61_000);
  const last = await expiring;
  t.notOk(last.json.includes('a/brief'));

  const drained = after(last);
  await root.get('/v1/kv/a/?keys');
  await stop();
  t.equal((await drained).status, 200, 'a stop answers it');
});

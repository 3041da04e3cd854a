import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { LongList, listText } from '../../internal/gateway/list-text.js';
import { jsonList } from '../../internal/lib/json/list.js';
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

import t from 'tap';
import { kvOp, setOp } from '../support/http.js';
import { serverFor } from '../support/server.js';

const many = (count) => Array.from({ length: count }, (_, n) => setOp(`k${n}`, 'v'));

t.test('128 operations by default, and as many as limits.txn_max_ops says', async (t) => {
  const { http } = await serverFor(t);
  t.match(await http.put('/v1/txn', many(129)), { status: 413, text: 'too many operations (129 > 128)' });
  t.equal((await http.get('/v1/kv/k0')).status, 404);
  t.equal((await http.put('/v1/txn', many(128))).json.Results.length, 128);
  const generous = await serverFor(t, { config: 'limits { txn_max_ops = 500 }' });
  t.equal((await generous.http.put('/v1/txn', many(500))).status, 200);
});

t.test('a failure takes back the other operations, and all failures are listed', async (t) => {
  const { http } = await serverFor(t);
  const { status, json } = await http.put('/v1/txn', [
    setOp('a', 'v'),
    kvOp('get', 'absent'),
    {},
    kvOp('shout', 'a'),
    kvOp('check-not-exists', 'a'),
  ]);
  t.strictSame([status, json.Results, json.Errors.map(({ OpIndex }) => OpIndex)], [409, null, [1, 3, 4]]);
  t.equal((await http.get('/v1/kv/a')).status, 404);
});

t.test("bodies are read as Consul's clients write them", async (t) => {
  const { http } = await serverFor(t);
  const body =
    '[{"kv":{"VERB":"set","key":"a","Flags":18446744073709551615,"Value":null,"Session":""},"Node":null,"Check":null}]\r\n';
  for (const bytes of [Buffer.from(body), Buffer.from(`\ufeff${body}`), Buffer.from(`\ufeff${body}`, 'utf16le')]) {
    t.match(await http.put('/v1/txn', bytes, { 'Content-Type': 'text/plain' }), {
      status: 200,
      text: '"Flags":18446744073709551615',
    });
  }
  t.match((await http.put('/v1/txn', [kvOp('get-or-empty', 'absent')])).json.Results, [
    { KV: { Key: 'absent', Value: null, ModifyIndex: 0 } },
  ]);
  for (const [bad, text] of [
    ['[{"KV":\n{', 'body:2:2'],
    [[kvOp('set', 'a', { Valeu: '' })], 'body[0].KV: unknown field "Valeu" (did you mean "Value"?)'],
    [[setOp('a', 'v'), kvOp('cas', 'a', { Index: '1' })], 'body[1].KV.Index must be an unsigned 64-bit integer'],
    [Buffer.from('["\xff"]', 'latin1'), 'not valid UTF-8'],
  ]) {
    t.match(await http.put('/v1/txn', bad), { status: 400, text });
  }
});

t.test('an answer that would be huge is refused, and its writes taken back', async (t) => {
  const { http } = await serverFor(t, { config: 'limits { txn_max_ops = 500 }' });
  await http.put('/v1/txn', many(500));
  const operations = [kvOp('delete', 'k0'), ...Array(110).fill(kvOp('get-tree', 'k'))];
  t.match(await http.put('/v1/txn', operations), { status: 413, text: 'at most 50000 results' });
  t.equal((await http.get('/v1/kv/k0')).status, 200);
});

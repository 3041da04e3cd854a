import { gunzipSync, gzipSync } from 'node:zlib';
import t from 'tap';
import { must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const { http } = await serverFor(t);
await must(http.put('/v1/kv/a', 'saved'));
const { bytes } = await http.get('/v1/snapshot?format=consul');
await must(http.put('/v1/kv/a', 'later'));

t.test("only Go's clients get Consul's format unasked", async (t) => {
  const startOf = async (query, headers) =>
    (await http.get(`/v1/snapshot${query}`, headers)).bytes.toString('latin1', 0, 2);
  const go = { 'User-Agent': 'Go-http-client/1.1' };
  t.same(
    [await startOf('', {}), await startOf('', go), await startOf('?format=praetor', go)],
    ['pr', '\x1f\x8b', 'pr'],
  );
  t.equal((await http.get('/v1/snapshot?format=zip')).status, 400);
});

t.test('a damaged archive is refused whole', async (t) => {
  const tar = gunzipSync(bytes);
  const flipped = (at) => gzipSync(tar.map((byte, position) => (position === at ? byte ^ 1 : byte)));
  const sums = tar.indexOf('SHA256SUMS');
  const damaged = {
    'cut short': bytes.subarray(0, bytes.length - 9),
    'with no sums': gzipSync(tar.subarray(0, sums)),
    'a header': flipped(3),
    'the metadata': flipped(tar.indexOf('praetor-')),
    'the state': flipped(tar.indexOf('LastIndex') + 60),
    'a sum': flipped(sums + 512),
    'compressed twice': gzipSync(bytes),
    'endless padding': gzipSync(Buffer.concat([tar, Buffer.alloc(2 ** 23)])),
    'not a tar': gzipSync('x'.repeat(2000)),
    empty: gzipSync(''),
  };
  for (const [name, body] of Object.entries(damaged)) t.equal((await http.put('/v1/snapshot', body)).status, 400, name);
  t.equal((await http.get('/v1/kv/a?raw')).text, 'later');
  await must(http.put('/v1/snapshot', bytes));
  t.equal((await http.get('/v1/kv/a?raw')).text, 'saved');
});

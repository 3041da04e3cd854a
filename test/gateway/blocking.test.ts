import t from 'tap';
import { parseBlocking } from '../../internal/gateway/common-params.js';
import { defineQueryRoute, KvEntry, param } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { serverFor } from '../support/server.js';

async function setUp(t, config = '') {
  const counts = { arrived: 0, evaluated: 0 };
  const route = defineQueryRoute({
    path: '/test/*prefix',
    summary: '',
    params: { pad: param.uint64, count: () => counts.arrived++ },
    query(view, { prefix, pad = 0n }) {
      counts.evaluated++;
      return {
        body: view
          .list(KvEntry, { prefix })
          .map(({ id }) => id.name)
          .join()
          .padEnd(Number(pad)),
      };
    },
  });
  return { ...(await serverFor(t, { config, modules: [{ routes: [route] }] })), counts };
}

t.test('an answer is evaluated once, until something that it read changes', async (t) => {
  const { http, counts } = await setUp(t);
  const read = async (query = '') => [(await http.get(`/test/a/${query}`)).text, counts.evaluated];
  t.strictSame(
    [await read(), await read('?stale&unknown=1')],
    [
      ['', 1],
      ['', 1],
    ],
  );
  await http.put('/v1/kv/b/1');
  t.strictSame(await read(), ['', 1]);
  await http.put('/v1/kv/a/1');
  t.strictSame(
    [await read(), await read('?pad=4')],
    [
      ['a/1', 2],
      ['a/1 ', 3],
    ],
  );
});

for (const [what, pad] of [
  ['an answer', 0],
  ['one too large for the cache', 17e6],
]) {
  t.test(`parked queries share ${what}, and only a change in their reach wakes them`, async (t) => {
    const { http, counts } = await setUp(t);
    await http.put('/v1/kv/elsewhere');
    const parked = Promise.all(Array.from({ length: 8 }, () => http.get(`/test/a/?index=1&pad=${pad}`)));
    await waitFor(() => counts.arrived === 8);
    await http.del('/v1/kv/elsewhere');
    await http.put('/v1/kv/a/1');
    t.strictSame(new Set((await parked).map(({ text }) => text.trim())), new Set(['a/1']));
    t.equal(counts.evaluated, 2);
  });
}

t.test('a parked query still wakes after its answer has been pushed out of the cache', async (t) => {
  const { http, counts } = await setUp(t);
  const parked = http.get('/test/a/?index=1');
  await waitFor(() => counts.arrived);
  for (let n = 0; n < 6; n++) await http.get(`/test/filler${n}?pad=15000000`);
  await http.get('/test/filler0?pad=15000000');
  t.equal(counts.evaluated, 8, 'the cache is bounded');
  await http.put('/v1/kv/a/1');
  t.equal((await parked).text, 'a/1');
});

t.test('the wait is 5 minutes by default, at most 10, and at most a sixteenth longer', async (t) => {
  const times = { defaultMs: 300_000, maxMs: 600_000 };
  for (const [wait, ms] of [
    ['', 300_000],
    ['0s', 300_000],
    ['16s', 16_000],
    ['1000h', 600_000],
  ]) {
    const waits = Array.from(
      { length: 200 },
      () =>
        parseBlocking(
          new Map([
            ['index', '1'],
            ['wait', wait],
          ]),
          times,
        ).waitMs,
    );
    t.ok(Math.min(...waits) >= ms && Math.max(...waits) < ms + ms / 16, wait);
  }
  const { http } = await setUp(t, 'max_query_time = "50ms"');
  t.match(await http.get('/v1/kv/a?index=18446744073709551615&wait=1h'), { status: 404, index: 1 });
});

t.test('stopping the server answers what is parked', async (t) => {
  const { http, counts, stop } = await setUp(t);
  const parked = http.get('/test/a/?index=1');
  await waitFor(() => counts.arrived);
  await stop();
  t.match(await parked, { status: 200, index: 1 });
});

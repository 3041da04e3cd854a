// Input that is within a stated limit works, and input beyond one is told so.
import t from 'tap';
import { must } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';

t.test('a value that /v1/kv takes fits a transaction', async (t) => {
  for (const [config, bytes] of [
    ['', 512 * 1024],
    ['limits { kv_max_value_size = 1000000 }', 1e6],
  ]) {
    const { http } = await serverFor(t, { config });
    t.equal((await http.put('/v1/txn', [setOp('k'.repeat(500), Buffer.alloc(bytes))])).status, 200);
  }
});

t.test('headers that are too large, and broken requests, get a text', async (t) => {
  const { http } = await serverFor(t, { config: 'http_config { max_header_bytes = 2048 }' });
  t.match(await http.get('/v1/kv/a', { 'X-Long': 'x'.repeat(5000) }), {
    status: 431,
    text: 'http_config.max_header_bytes',
  });
  t.match(await http.get('/v1/kv/a', { 'Content-Length': 'many' }), { status: 400, text: 'not valid HTTP' });
});

t.test('a pattern of the greatest length works, whatever it is made of', async (t) => {
  const { http } = await serverFor(t);
  const statusOf = async (pattern) =>
    (await http.get(`/v1/catalog/nodes?filter=${encodeURIComponent(`Node matches \`${pattern}\``)}`)).status;
  for (const unit of ['a', 'a?', '(a)', 'ab|']) t.equal(await statusOf(unit.repeat(2048 / unit.length)), 200, unit);
  t.equal(await statusOf('(a{100}){30}'), 400);
});

t.test('opaque settings may be nested as deeply as any JSON, also after a restart', async (t) => {
  const nested = (depth) => (depth === 0 ? 1 : { a: nested(depth - 1) });
  const dataDir = scratchDirectory();
  const first = await serverFor(t, { dataDir });
  const entry = (depth) => ({ Kind: 'proxy-defaults', Name: 'global', Config: nested(depth) });
  t.match(await first.http.put('/v1/config', entry(64)), { status: 400, text: 'nested more than 64 deep' });
  await must(first.http.put('/v1/config', entry(63)));
  await must(
    first.http.put('/v1/agent/service/register', {
      Name: 'p',
      Kind: 'connect-proxy',
      Port: 1,
      Proxy: { DestinationServiceName: 'web', Config: nested(62) },
    }),
  );
  await first.stop();
  const { http } = await serverFor(t, { dataDir });
  t.strictSame((await http.get('/v1/config/proxy-defaults/global')).json.Config, nested(63));
  t.strictSame((await http.get('/v1/catalog/service/p')).json[0].ServiceProxy.Config, nested(62));
  for (const path of ['/v1/agent/service/p', '/api/config/v1/proxydefaults/global'])
    t.equal((await http.get(path)).status, 200, path);
});

t.test('discovery_max_stale makes reads of the catalog stale, unless they say otherwise', async (t) => {
  const { http } = await serverFor(t, { config: 'discovery_max_stale = "5s"' });
  for (const [path, expected] of [
    ['catalog/nodes', 'stale'],
    ['health/service/web', 'stale'],
    ['catalog/nodes?leader', 'leader'],
    ['catalog/nodes?consistent', 'consistent'],
    ['kv/a', 'leader'],
  ])
    t.equal((await http.get(`/v1/${path}`)).headers['x-consul-effective-consistency'], expected, path);
});

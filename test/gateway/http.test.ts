import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { createClient, defineRoute, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { grpcClient } from '../support/grpc.js';
import { serverFor } from '../support/server.js';

const socketTo = (url) => connect(Number(new URL(url).port), '127.0.0.1');

t.test('gzip and ?pretty are per request, also for a cached answer', async (t) => {
  const { http } = await serverFor(t);
  await http.put('/v1/kv/a', 'x'.repeat(5000));
  const zipped = await http.get('/v1/kv/a', { 'Accept-Encoding': 'br, gzip;q=0.5' });
  const plain = await http.get('/v1/kv/a', { 'Accept-Encoding': 'gzip;q=0' });
  t.equal(gunzipSync(zipped.bytes).toString(), plain.text);
  t.equal((await http.get('/v1/kv/a?pretty')).text, `${JSON.stringify(plain.json, null, 4)}\n`);
});

t.test('a body without a length is bounded too, and one that is cut short writes nothing', async (t) => {
  const { http, url, logged } = await serverFor(t, { config: 'limits { kv_max_value_size = 10 }' });
  t.match(await http.put('/v1/kv/a', 'x'.repeat(11), { 'Transfer-Encoding': 'chunked' }), {
    status: 413,
    text: 'limits.kv_max_value_size',
  });
  await text(socketTo(url).end('PUT /v1/kv/a HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf'));
  t.strictSame([(await http.get('/v1/kv/a')).status, logged], [404, []]);
});

t.test('http_config holds for /v1, /api and Connect alike', async (t) => {
  const config =
    'http_config { block_endpoints = ["/v1/kv/secret"] allow_write_http_from = ["192.0.2.0/24"] response_headers { X-Extra = "1" } }';
  const { http, url, addresses } = await serverFor(t, { config, ports: { grpc: 0 } });
  await t.rejects(grpcClient(t, addresses.grpc[0]).write({}), { code: 7 }, 'and the rule on writes for gRPC');
  for (const path of ['/v1/kv/secret', '/v1/kv/%73ecret', '/v1/%6bv/secret', 'http://host/v1/kv/secret'])
    t.equal((await http.get(path)).status, 403, path);
  t.match(await http.put('/api/kv/v1/entry/a', { data: {} }), { status: 403, headers: { 'x-extra': '1' } });
  await t.rejects(createClient({ url }).write(KvEntry, { name: 'a', data: {} }), { code: 'permission_denied' });
  const listed = await http.send(
    'POST',
    '/hashicorp.consul.resource.ResourceService/ListTypes',
    {},
    { 'Content-Type': 'application/json' },
  );
  t.match(listed, { status: 200, headers: { 'x-extra': '1' } });
  const near = await serverFor(t, {
    config: 'http_config { allow_write_http_from = ["127.0.0.0/8"] }',
    ports: { grpc: 0 },
  });
  await t.resolves(grpcClient(t, near.addresses.grpc[0]).transact({}));
  t.equal((await near.http.put('/v1/kv/a')).status, 200);
});

t.test("a handler's bug is a logged 500, and no token reaches the log", async (t) => {
  const route = defineRoute({ method: 'GET', path: '/bug', summary: '', handle: () => null.boom });
  const { http, logged } = await serverFor(t, { modules: [{ routes: [route] }] });
  const answer = await http.get('/bug?token=hunter2', { 'X-Consul-Token': 'hunter2' });
  t.match(answer, { status: 500, headers: { 'x-content-type-options': 'nosniff' } });
  t.equal(logged.length, 1);
  t.notMatch(JSON.stringify(logged) + logged[0].err.stack + answer.text, 'hunter2');
});

t.test('/v1/kv redirects to /v1/kv/, as in Consul', async (t) => {
  const { http } = await serverFor(t);
  t.match(await http.get('/v1/kv?keys'), { status: 301, headers: { location: '/v1/kv/?keys' } });
});

t.test('http_max_conns_per_client turns further connections away', async (t) => {
  const { http, url } = await serverFor(t, { config: 'limits { http_max_conns_per_client = 1 }' });
  const first = socketTo(url);
  await once(first, 'connect');
  t.equal((await http.put('/v1/kv/a')).status, 429);
  first.destroy();
  t.ok(await waitFor(async () => (await http.get('/v1/kv/a')).status === 404));
});

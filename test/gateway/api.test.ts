import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { collect, serverFor, testType } from '../support/server.js';

const ENTRIES = '/api/kv/v1/entry';
const RPC = '/hashicorp.consul.resource.ResourceService';

t.test('/api writes, reads, lists and deletes', async (t) => {
  const { http } = await serverFor(t);
  const written = await http.put(
    `${ENTRIES}/app/a`,
    '{"metadata":{"k":"v"},"data":{"value":"aGk=","flags":18446744073709551615}}',
  );
  t.match(written, {
    status: 200,
    json: { id: { name: 'app/a', type: { groupVersion: 'v1', kind: 'Entry' } }, metadata: { k: 'v' } },
  });
  t.strictSame(written.json.data, { value: 'aGk=', flags: '18446744073709551615' });
  t.strictSame((await http.get(`${ENTRIES}/app/a?consistent&ns=default&partition=default`)).json, written.json);
  t.strictSame(
    (await http.put(`${ENTRIES}/app/a`, written.json)).json,
    written.json,
    'what was read can be written back',
  );
  for (const name of ['app/b', 'other']) await http.put(`${ENTRIES}/${name}`, { data: {}, owner: written.json.id });
  const page = (await http.get(`${ENTRIES}?name_prefix=app/&page_size=1`)).json;
  const next = (await http.get(`${ENTRIES}?name_prefix=app/&page_size=1&page_token=${page.nextPageToken}`)).json;
  t.match(
    [page, next],
    [
      { resources: [{ id: { name: 'app/a' } }] },
      { resources: [{ owner: { name: 'app/a' } }], nextPageToken: undefined },
    ],
  );
  t.equal((await http.get(`${ENTRIES}?filter=data.value+%3D%3D+"aGk="`)).json.resources.length, 1);
  t.match(await http.del(`${ENTRIES}/app/a?version=${written.json.version}`), { status: 204, text: /^$/ });
  t.ok((await http.get('/api')).json.types.some(({ message }) => message === 'praetor.kv.v1.Entry'));
});

t.test('/api gives each failure its status', async (t) => {
  const { http } = await serverFor(t, { config: 'limits { kv_max_value_size = 2 }' });
  const { json } = await http.put(`${ENTRIES}/a`, { data: {} });
  for (const [method, path, body, status, text] of [
    ['GET', `${ENTRIES}/absent`, undefined, 404, 'does not exist'],
    ['GET', '/api/kv/v1/entri', undefined, 400, 'did you mean'],
    ['GET', '/api/kv/v1/Entry', undefined, 400, 'lower case'],
    ['GET', '/api/catalog/v1/node?ns=x', undefined, 400, 'takes no namespace'],
    ['PUT', `${ENTRIES}/a`, '{"data":', 400, 'body:1:9'],
    ['PUT', `${ENTRIES}/a`, {}, 400, 'data is required'],
    ['PUT', `${ENTRIES}/a`, { data: { vaule: '' } }, 400, 'vaule'],
    ['PUT', `${ENTRIES}/a`, { data: {}, metdata: {} }, 400, 'metdata'],
    ['PUT', `${ENTRIES}/b`, json, 400, 'another resource'],
    ['PUT', `${ENTRIES}/a?version=999`, { data: {} }, 409, 'version'],
    ['DELETE', `${ENTRIES}/a?version=999`, undefined, 409, 'version'],
    ['PUT', `${ENTRIES}/a?uid=other`, { data: {} }, 412, 'uid'],
    ['PUT', `${ENTRIES}/a`, { data: { value: btoa('123') } }, 413, 'too large'],
    ['POST', ENTRIES, {}, 405, 'not allowed'],
  ]) {
    t.match(await http.send(method, path, body), { status, text }, `${status} ${text}`);
  }
  t.strictSame((await http.get(ENTRIES)).json, { resources: [json] });
});

t.test('Connect takes JSON from any HTTP client, and refuses broken input as invalid', async (t) => {
  const { http } = await serverFor(t);
  const call = (method, body, type = 'json') =>
    http.send('POST', `${RPC}/${method}`, body, { 'Content-Type': `application/${type}` });
  const id = { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name: 'a' };
  const data = { '@type': 'type.googleapis.com/praetor.kv.v1.Entry', value: 'aGk=' };
  t.match(await call('Read', { id }), { status: 404, json: { code: 'not_found' } });
  t.strictSame((await call('Write', { resource: { id, data } })).json.resource.data, data);
  t.equal((await http.get('/v1/kv/a?raw')).text, 'hi');
  for (const [body, type] of [
    ['{', 'json'],
    [{ id, extra: 1 }, 'json'],
    [Buffer.from([0x0a, 0xff]), 'proto'],
  ]) {
    t.match(await call('Read', body, type), { status: 400, json: { code: 'invalid_argument' } });
  }
  const framed = Buffer.from([0, 0, 0, 0, 2, 0x0a, 0xff]);
  t.match((await call('WatchList', framed, 'connect+proto')).text, 'invalid_argument');
  t.match((await call('Read', framed, 'grpc-web+proto')).text, 'grpc-status: 3');
});

t.test("the SDK's client works across the network", async (t) => {
  const Item = testType('Item');
  const client = createClient({ url: (await serverFor(t, { modules: [{ types: [Item] }] })).url });
  const stop = new AbortController();
  const watch = collect(client.watch(KvEntry, { signal: stop.signal }));
  await waitFor(() => watch.events.length);
  for (const half of [0, 600]) {
    await client.transact((operations) => {
      for (let n = half; n < half + 600; n++) operations.write(KvEntry, { name: `k${n}`, data: { flags: BigInt(n) } });
    });
  }
  t.equal((await client.list(KvEntry)).length, 1200);
  t.strictSame([(await client.read(KvEntry, 'k7')).data.flags, await client.read(Item, 'absent')], [7n, undefined]);
  await t.rejects(client.write(KvEntry, { name: 'k7', version: 0, data: {} }), { code: 'aborted' });
  await waitFor(() => watch.events.length === 1201);
  stop.abort();
  await waitFor(() => watch.ended);
  t.equal(watch.error, undefined);
});

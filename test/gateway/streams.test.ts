import t from 'tap';
import { defineQueryRoute, defineRoute, jsonList, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, rule } from '../support/acl.js';
import { startDatacenter } from '../support/datacenters.js';
import { instance, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { streamFor } from '../support/streams.js';

t.test('of 10,000 keys, one change costs under 1 KB, and a stream resumes', async (t) => {
  const { client, http, url } = await serverFor(t);
  for (let start = 0; start < 10_000; start += 1000) {
    await client.transact((operations) => {
      for (let key = start; key < start + 1000; key++) operations.write(KvEntry, { name: `p/${key}`, data: {} });
    });
  }
  const stream = await streamFor(t, url, '/v1/kv/p/?stream');
  t.equal(stream.headers['content-type'], 'text/event-stream');
  t.same(await stream.next().then(({ name, data }) => [name, data]), [
    'snapshot',
    (await http.get('/v1/kv/p/?recurse')).json,
  ]);
  const before = stream.bytes;
  await http.put('/v1/kv/elsewhere', 'x');
  const { index } = await http.put('/v1/kv/p/7', 'x'.repeat(256));
  t.same(await stream.next(), { name: 'upsert', id: `${index}`, data: (await http.get('/v1/kv/p/7')).json[0] });
  t.ok(stream.bytes - before < 1000, `${stream.bytes - before} bytes`);
  stream.close();

  await http.del('/v1/kv/p/8');
  const resumed = await streamFor(t, url, '/v1/kv/p/?stream', { 'Last-Event-ID': index });
  t.match(await resumed.next(), { name: 'delete', data: { Key: 'p/8' } });
  for (const id of ['99999999', 'junk'])
    t.equal((await (await streamFor(t, url, '/v1/kv/p/1000?stream', { 'Last-Event-ID': id })).next()).name, 'snapshot');
  t.equal((await http.get('/v1/kv/p/?stream&keys')).status, 400);
});

t.test("a service's stream has only the instances that changed", async (t) => {
  const { http, url } = await serverFor(t);
  for (const node of ['a', 'b']) await register(http, node, instance('web'));
  const stream = await streamFor(t, url, '/v1/health/service/web?stream&passing');
  t.equal((await stream.next()).data.length, 2);
  await register(http, 'b', instance('web', 'critical'));
  const gone = await stream.next();
  t.match(gone, { name: 'delete', data: { Node: { Node: 'b' }, Service: { ID: 'web' } } });
  await register(http, 'c', instance('web'));
  const resumed = await streamFor(t, url, '/v1/health/service/web?stream&passing', { 'Last-Event-ID': gone.id });
  for (const each of [stream, resumed]) t.match(await each.next(), { name: 'upsert', data: { Node: { Node: 'c' } } });
});

t.test('on /api, what leaves the filter is a delete', async (t) => {
  const { http, url } = await serverFor(t);
  await http.put('/v1/kv/a?flags=1');
  const stream = await streamFor(t, url, '/api/kv/v1/entry?stream&filter=data.flags==1');
  t.match(await stream.next(), { name: 'snapshot', data: { resources: [{ id: { name: 'a' } }] } });
  await http.put('/v1/kv/b?flags=2');
  await http.put('/v1/kv/a?flags=2');
  t.match(await stream.next(), { name: 'delete', data: { id: { name: 'a' } } });
});

t.test('a stream shows only what its token may read, and ends with the token', async (t) => {
  const { url, make, root, grant } = await guardedServer(t);
  const reader = await grant(rule('key_prefix', 'open/', 'read'));
  await register(root, 'a', instance('web'));
  for (const key of ['open/a', 'shut/a']) await make(`kv/${key}`, 'x');
  const paths = ['/v1/kv/', '/api/kv/v1/entry', '/v1/health/service/web'];
  const streams = await Promise.all(
    paths.map((path) => streamFor(t, url, `${path}?stream`, { 'X-Consul-Token': reader.token })),
  );
  for (const key of ['shut/b', 'open/b']) await make(`kv/${key}`, 'x');
  await waitFor(() => streams.slice(0, 2).every(({ events }) => JSON.stringify(events).includes('open/b')));
  const { id } = streams[0].events.at(-1);
  await reader.regrant(rule('key', 'open/b', 'read'));
  const resumed = await streamFor(t, url, '/v1/kv/?stream', { 'X-Consul-Token': reader.token, 'Last-Event-ID': id });
  for (const { events } of [streams[0], resumed])
    await waitFor(
      () =>
        events.at(-1).name === 'snapshot' &&
        events
          .at(-1)
          .data.map(({ Key }) => Key)
          .join() === 'open/b',
    );
  await reader.revoke();
  await waitFor(() => streams.every(({ hasEnded }) => hasEnded));
  t.notMatch(JSON.stringify(streams.map(({ events }) => events)), /shut|web/);
  t.equal((await reader.get('/v1/kv/?stream')).status, 403);
});

t.test('a stream passes through a client agent, and from another datacenter', async (t) => {
  const near = await startDatacenter(t, 'near');
  const far = await startDatacenter(t, 'far', { peer: near });
  const client = await near.cluster.startClient('-datacenter=near');
  for (const [url, search, http] of [
    [near.server.url, '&dc=far', far.http],
    [client.url, '', client.http],
  ]) {
    const stream = await streamFor(t, url, `/v1/kv/?stream${search}`);
    await stream.next();
    const { index } = await http.put('/v1/kv/a', '1');
    t.match(await stream.next(), { data: { Key: 'a' } });
    await http.put('/v1/kv/b', '1');
    const resumed = await streamFor(t, url, `/v1/kv/?stream${search}`, { 'Last-Event-ID': index });
    t.match(await resumed.next(), { name: 'upsert', data: { Key: 'b' } });
  }
});

t.test('a stream needs the permission that its route requires, and ends with it', async (t) => {
  const route = defineRoute({
    method: 'GET',
    path: '/names',
    summary: 'Test',
    requires: { kind: 'operator', access: 'read' },
    handle: () => ({}),
    stream: () => ({ type: KvEntry, prefix: '', render: ({ id }) => id.name, renderDeleted: ({ id }) => id.name }),
  });
  const { grant, url } = await guardedServer(t, { modules: [{ routes: [route] }] });
  const keys = rule('key_prefix', '', 'read');
  t.equal((await (await grant(keys)).get('/names?stream')).status, 403);
  const operator = await grant(`${keys} operator = "read"`);
  const stream = await streamFor(t, url, '/names?stream', { 'X-Consul-Token': operator.token });
  t.equal((await stream.next()).name, 'snapshot');
  await operator.regrant(keys);
  t.match(await stream.next(), { name: 'error', data: 'Permission denied' });
});

t.test('a query route that answers in steps can be streamed', async (t) => {
  function* steps(view) {
    const entries = view.list(KvEntry);
    yield;
    return { list: jsonList(entries, ({ id }) => id.name) };
  }
  const query = (view) => ({ steps: steps(view) });
  const route = defineQueryRoute({ path: '/names', summary: 'Test', query, stream: () => ({ keyOf: String }) });
  const { http, url } = await serverFor(t, { modules: [{ routes: [route] }] });
  await http.put('/v1/kv/a');
  t.match(await (await streamFor(t, url, '/names?stream')).next(), { name: 'snapshot', data: ['a'] });
});

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { collect, latch, scratchDirectory, serverFor } from '../support/server.js';

t.test('while the disk stalls, writes past the backlog are shed, and the rest are stored', async (t) => {
  const backend = new MemoryBackend();
  const { http } = await serverFor(t, { backend, config: 'limits { max_pending_bytes = 1000000 }' });
  const [disk, commit] = [latch(), backend.commit.bind(backend)];
  backend.commit = (batch) => disk.opened.then(() => commit(batch));
  const answers = [];
  const writes = Array.from({ length: 30 }, (_, n) =>
    http.put(`/v1/kv/k/${n}`, 'x'.repeat(100_000)).then((answer) => answers.push(answer) && answer.status),
  );
  await waitFor(() => answers.length === 21);
  t.match(answers[0], { status: 503, text: 'overloaded', headers: { 'retry-after': '1' } });
  disk.open();
  const stored = (await Promise.all(writes)).flatMap((status, n) => (status === 200 ? `k/${n}` : []));
  t.strictSame([stored.length, (await http.get('/v1/kv/k/?keys')).json], [9, stored.sort()]);
  await must(http.put('/v1/kv/after'));
});

t.test('bodies that stall give way, oldest first, and keep nobody out', async (t) => {
  const { http, addresses } = await serverFor(t, { config: 'limits { max_pending_bytes = 1000000 }' });
  const refused = [];
  for (let n = 0; n < 15; n++) {
    const socket = connect(Number(addresses.http[0].split(':')[1]), '127.0.0.1').on('data', (answer) =>
      refused.push([n, answer.toString('latin1', 9, 12)]),
    );
    t.teardown(() => socket.destroy());
    socket.write(`PUT /v1/kv/a HTTP/1.1\r\nHost: a\r\nContent-Length: 200000\r\n\r\n${'x'.repeat(100_000)}`);
    await must(http.put('/v1/kv/b', 'small'));
  }
  await waitFor(() => refused.length === 5);
  t.strictSame(
    refused,
    [0, 1, 2, 3, 4].map((n) => [n, '503']),
  );
  await must(http.put('/v1/kv/b', 'x'.repeat(400_000)));
});

t.test('blocking queries and watches are bounded, and each that ends makes room', async (t) => {
  const { http, url } = await serverFor(t, { config: 'limits { max_blocking_queries = 2 }' });
  const { index } = await http.get('/v1/kv/a');
  const probe = async () => (await http.get(`/v1/kv/a?index=${index}&wait=1ms`)).status;
  for (let round = 0; round < 2; round++) {
    const leaving = new AbortController();
    const watch = collect(createClient({ url }).watch(KvEntry, { signal: leaving.signal }));
    await waitFor(() => watch.events.length);
    httpClient(url, { signal: leaving.signal })
      .get(`/v1/kv/a?index=${index}`)
      .catch(() => {});
    await waitFor(async () => (await probe()) === 429);
    t.equal((await http.get('/v1/kv/a')).status, 404, 'a plain read is served');
    leaving.abort();
    await waitFor(async () =>
      (await Promise.all([1, 2].map(() => http.get(`/v1/kv/a?index=${index}&wait=100ms`)))).every(
        ({ status }) => status === 404,
      ),
    );
  }
});

t.test('each address has only so many connections, and a reload changes that', async (t) => {
  const file = join(scratchDirectory(), 'limits.hcl');
  writeFileSync(file, 'limits { http_max_conns_per_client = 2 rpc_max_conns_per_client = 2 }');
  const { http, url, addresses, reload } = await serverFor(t, { configPaths: [file] });
  const other = httpClient(url, { localAddress: '127.0.0.2' });
  const open = async (address, localAddress = '127.0.0.1') => {
    const socket = connect({ host: '127.0.0.1', port: Number(address.split(':')[1]), localAddress });
    t.teardown(() => socket.destroy());
    await once(socket, 'connect');
    return socket;
  };
  const serverPort = (await other.get('/v1/status/leader')).json;
  const held = [
    await open(addresses.http[0]),
    await open(addresses.http[0]),
    await open(serverPort),
    await open(serverPort),
  ];
  t.match(await http.get('/v1/kv/a'), { status: 429, text: 'http_max_conns_per_client' });
  t.equal((await other.get('/v1/kv/a')).status, 404);
  t.match(await text(await open(serverPort)), 'rpc_max_conns_per_client');
  t.match(await text((await open(serverPort, '127.0.0.2')).end('hello\n')), 'for the agents of the cluster');
  writeFileSync(file, 'limits { http_max_conns_per_client = 3 rpc_max_conns_per_client = 2 }');
  await reload();
  t.equal((await http.get('/v1/kv/a')).status, 404);
  held[2].destroy();
  await waitFor(async () => /for the agents/.test(await text((await open(serverPort)).end('hello\n'))));
});

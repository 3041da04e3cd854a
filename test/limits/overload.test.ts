import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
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

t.test("with one source at ten times its budget, another's requests all succeed, and memory stays flat", async (t) => {
  const [BUDGET, SECONDS] = [100, 12];
  const agent = await agentFor(t, [
    '-dev',
    '-hcl',
    `limits { request_limits { mode = "enforcing" read_rate = ${3 * BUDGET} write_rate = ${3 * BUDGET} } }`,
  ]);
  await must(
    agent.http.put('/v1/config', {
      Kind: 'control-plane-request-limit',
      Name: 'all',
      Mode: 'enforcing',
      ReadRate: BUDGET,
      WriteRate: BUDGET,
    }),
  );
  const from = (localAddress) => {
    const pool = new Agent({ keepAlive: true, maxSockets: 64, localAddress });
    t.teardown(() => pool.destroy());
    return httpClient(`http://${agent.address}`, { agent: pool });
  };
  /** As many reads as writes, at a pace that does not wait for the answers. */
  const send = async (http, rate) => {
    const [answers, start] = [[], performance.now()];
    for (let sent = 0; sent < rate * SECONDS; await sleep(5))
      for (; sent < (rate * (performance.now() - start)) / 1000 && sent < rate * SECONDS; sent++)
        answers.push(
          http.put('/v1/kv/a', 'x'.repeat(4096)).then(({ status }) => status),
          http.get('/v1/kv/a').then(({ status }) => status),
        );
    return [await Promise.all(answers), (performance.now() - start) / 1000];
  };
  const megabytes = () =>
    Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${agent.child.pid}/status`, 'utf8'))[1]) / 1024;
  await must(agent.http.put('/v1/kv/a'));
  const halfway = sleep(SECONDS * 500).then(megabytes);
  const [[flood, seconds], [polite]] = await Promise.all([
    send(from('127.0.0.2'), 10 * BUDGET),
    send(from('127.0.0.3'), BUDGET / 4),
  ]);
  const [served, grown] = [flood.filter((status) => status === 200).length, megabytes() - (await halfway)];
  t.comment(
    `${served} of ${flood.length} served; memory ${Math.round(await halfway)} MB, then ${grown.toFixed(1)} MB more`,
  );
  t.strictSame([[...new Set(polite)], [...new Set(flood)].sort()], [[200], [200, 429, 503]]);
  t.ok(served > BUDGET * SECONDS && served <= 2 * BUDGET * (seconds + 1.5), `${served} were served`);
  t.ok(grown < 30, `${grown} MB`);
});

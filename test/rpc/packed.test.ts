import { once } from 'node:events';
import { connect, createServer } from 'node:http2';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { PackedClient, RequestRefused } from '../../internal/rpc/agents/packed/client.js';
import { FrameWriter, frameReader, PACKED_PATH } from '../../internal/rpc/agents/packed/frames.js';
import { servePacked } from '../../internal/rpc/agents/packed/server.js';
import { waitFor } from '../../sdk/testing.js';
import { listening, must } from '../support/discovery.js';
import { fleetFor } from '../support/fleet.js';
import { grpcClient } from '../support/grpc.js';
import { setOp } from '../support/http.js';
import { collect } from '../support/server.js';

/** The server's requests are in `held`, for the test to answer. */
async function pair(t, serve = servePacked) {
  const [server, held] = [createServer({ maxSessionMemory: 4096 }), []];
  server.on('stream', (stream) =>
    serve(
      stream.on('error', () => {}),
      (request, response) => held.push({ request, response }),
    ),
  );
  const session = connect(`http://127.0.0.1:${await listening(t, server)}`, { maxSessionMemory: 4096 }).on(
    'error',
    () => {},
  );
  t.teardown(() => session.destroy());
  const stream = session.request({ ':method': 'POST', ':path': PACKED_PATH });
  const client = new PackedClient(session, stream);
  await once(stream, 'response');
  const ask = async (...more) => {
    const [count, answer] = [held.length, client.send('PUT', '/v1/x', { name: 'é' }, ...more)];
    answer.catch(() => {});
    return { answer, ...(await waitFor(() => held[count])) };
  };
  return { client, session, stream, ask, held };
}

t.test('frames are read whole, however the bytes are cut', async (t) => {
  const stream = new PassThrough();
  const writer = new FrameWriter(stream);
  const frames = [
    [[1, 200, ['a', 'ü']], 'tëxt'],
    [[2, 204, []], ''],
    [[3, 200, []], 'bytes'],
  ];
  for (const [head, body] of frames) writer.write(head, body === 'bytes' ? Buffer.from(body) : body);
  writer.end();
  const bytes = await buffer(stream);
  for (const size of [1, 3, 8, 20, bytes.length]) {
    const taken = [];
    const read = frameReader(100, (head, body) => taken.push([head, String(body)]));
    for (let start = 0; start < bytes.length; start += size) read(bytes.subarray(start, start + size));
    t.strictSame(taken, frames);
  }
  t.throws(() => frameReader(10, () => {})(bytes), /too long/);
});

t.test('answers come in any order, and a large one on a stream of its own', async (t) => {
  const { ask, session } = await pair(t);
  let pushes = 0;
  session.on('stream', () => pushes++);
  const [small, large, endless, failed] = [await ask(Buffer.from('sent')), await ask(), await ask(), await ask()];
  t.match(small.request, { method: 'PUT', url: '/v1/x', headers: { name: 'é' }, body: Buffer.from('sent') });

  const body = endless.response.writeHead(200, []).openBody();
  body.write('half');
  const { stream } = await endless.answer;
  large.response.writeHead(200, ['Content-Length', '1000000']).end(Buffer.alloc(1e6));
  t.equal((await large.answer).body.length, 1e6);
  small.response.writeHead(409, ['A', 'b']).end('no');
  t.match(await small.answer, { status: 409, headers: ['A', 'b'], body: Buffer.from('no') });
  t.equal(pushes, 2);

  const wanted = new AbortController();
  const unread = await ask(undefined, wanted.signal);
  unread.response.writeHead(200, []).openBody().write('never read');
  await unread.answer;
  wanted.abort();
  await waitFor(() => unread.response.destroyed);

  failed.response.destroy();
  await t.rejects(failed.answer, /failed to answer/);
  body.destroy();
  await t.rejects(buffer(stream), 'half an answer does not look whole');
});

t.test('no request is left waiting if the agent refuses some of the large answers', async (t) => {
  const { client, held } = await pair(t);
  const answers = Array.from({ length: 250 }, () => client.send('GET', '/v1/x', {}));
  await waitFor(() => held.length === answers.length);
  const body = Buffer.alloc(270_000);
  for (const { response } of held) response.writeHead(200, ['Content-Length', `${body.length}`]).end(body);
  const outcomes = await Promise.allSettled(answers);
  t.same(
    new Set(outcomes.map(({ value, reason }) => value?.body.length ?? reason.message)),
    new Set([body.length, 'it failed to answer']),
  );
});

t.test('a stream that is ending finishes its requests, and one that is lost fails them', async (t) => {
  const ending = await pair(t);
  const { answer, response } = await ending.ask();
  ending.client.end();
  t.notOk(ending.client.takes('/v1/x', {}));
  response.writeHead(200, []).end('last');
  t.equal(String((await answer).body), 'last');
  await waitFor(() => ending.stream.closed);

  const lost = await pair(t);
  const wanted = new AbortController();
  const [kept, abandoned] = [await lost.ask(), await lost.ask(undefined, wanted.signal)];
  wanted.abort(new Error('not wanted'));
  await t.rejects(abandoned.answer, /not wanted/);
  lost.session.destroy();
  await t.rejects(kept.answer, /was lost/);
  await waitFor(() => kept.response.destroyed);
});

t.test('a parked query can be cancelled or refused, also while its stream is ending', async (t) => {
  const { client, ask, stream } = await pair(t);
  const wanted = new AbortController();
  const [abandoned, refused] = [await ask(undefined, wanted.signal), await ask()];
  client.end();
  refused.response.refuse();
  t.type(await refused.answer.catch((error) => error), RequestRefused);
  t.notOk(abandoned.response.destroyed);
  wanted.abort();
  await waitFor(() => abandoned.response.destroyed && stream.closed);
});

t.test('a malformed frame ends the stream, and a server that does not know it is not sent any', async (t) => {
  const { stream } = await pair(t);
  new FrameWriter(stream).write([1, 'GET', '/', { name: 1 }], '');
  await waitFor(() => stream.closed);
  t.ok(stream.rstCode > 0);

  const released = await pair(t, (each) => each.resume().respond({ ':status': 404 }, { endStream: true }));
  t.notOk(released.client.takes('/v1/x', {}));
  await waitFor(() => released.stream.closed);
});

t.test('through a client agent, small and large requests get their own answers', async (t) => {
  const { root, client } = await fleetFor(t);
  const values = Array.from({ length: 40 }, (_, n) => `${n}`.padEnd(n % 4 ? n : 300_000, '.'));
  await Promise.all(values.map((value, n) => must(root.put(`/v1/kv/k/${n}`, value))));
  const answers = await Promise.all(values.map((_, n) => root.get(`/v1/kv/k/${n}?raw`)));
  t.ok(answers.every(({ text }, n) => text === values[n]));
  // This list's start does not tell its size, so it is sent with no length.
  for (let from = 0; from < 640; from += 64)
    await must(
      root.put(
        '/v1/txn',
        Array.from({ length: 64 }, (_, n) => setOp(`a/${from + n}`, '')),
      ),
    );
  const all = await root.get('/v1/kv/?recurse');
  t.same([all.json.length, all.headers['content-length']], [680, undefined]);

  const sharing = [1, 2].map(() => root.get(`/v1/kv/?recurse&index=${all.index}`));
  await root.get('/v1/kv/k/1');
  await must(root.put('/v1/kv/z', 'v'));
  t.same(
    (await Promise.all(sharing)).map(({ json }) => json.length),
    [681, 681],
    'each watcher gets all of such an answer',
  );

  const { index } = await root.get('/v1/kv/k/1');
  const parked = ['raw', 'raw&stale'].map((mode) => root.get(`/v1/kv/k/1?${mode}&index=${index}`));
  await root.get('/v1/kv/k/1');
  await must(root.put('/v1/kv/k/1', values[0]));
  t.ok((await Promise.all(parked)).every(({ text }) => text === values[0]));

  const type = { group: 'kv', groupVersion: 'v1', kind: 'Entry' };
  const grpc = grpcClient(t, client.grpcAddress, { 'x-consul-token': root.token });
  const { resource } = await grpc.read({ id: { type, name: 'k/2' } });
  const written = await grpc.write({ resource: { id: { type, name: 'copy' }, data: resource.data } });
  t.same([written.resource.id.name, (await root.get('/v1/kv/copy?raw')).text], ['copy', values[2]]);
  t.equal((await grpc.list({ type, namePrefix: 'a/' })).resources.length, 640);
  t.ok((await grpc.read({ id: { type, name: 'k/4' } })).resource.data.value.length > 300_000);
  await grpc.delete({ id: { type, name: 'copy' } });
  await t.rejects(grpc.read({ id: { type, name: 'copy' } }), { code: 5, details: /does not exist/ });
  await t.rejects(grpcClient(t, client.grpcAddress).read({ id: { type, name: 'k/2' } }), { code: 7 });
  const watch = collect(grpc.watchList({ type, namePrefix: 'k/1' }));
  await waitFor(() => watch.events.at(-1)?.endOfSnapshot);
  t.equal(watch.events.length, 12);
  await t.rejects(grpc.watchList({ type, afterIndex: 2n ** 40n }).toArray(), { code: 11, details: /is ahead/ });
  const refused = await grpc.list({ type, labelSelector: '=' }).catch((error) => error);
  t.match([refused.code, String(refused.metadata.get('grpc-status-details-bin'))], [3, /label_selector/]);
});

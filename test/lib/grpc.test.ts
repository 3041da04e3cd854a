// Our gRPC client and server, each against grpc-js, and the server against malformed calls.
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { BytesValueSchema } from '@bufbuild/protobuf/wkt';
import { Client, compressionAlgorithms, credentials, Server, ServerCredentials, status } from '@grpc/grpc-js';
import t from 'tap';
import { Channel } from '../../internal/lib/grpc/channel.js';
import { Unanswered } from '../../internal/lib/grpc/client-call.js';
import { NotConnected } from '../../internal/lib/grpc/connection.js';
import { GrpcServer } from '../../internal/lib/grpc/server.js';
import { framed, MessageReader } from '../../internal/lib/grpc/wire.js';
import { waitFor } from '../../sdk/testing.js';
import { scratchDirectory } from '../support/server.js';

const LIMIT = 100_000;
const TEXT = 'naïve 100% "text"\nwith 😀';
const same = (bytes) => bytes;
const method = (name) => ({ name, parent: { typeName: 't' }, input: BytesValueSchema, output: BytesValueSchema });

async function ourServer(t) {
  const [server, hanging] = [new GrpcServer(LIMIT), []];
  server.handle('/t/Echo', (call, request) => call.end(request));
  server.handle('/t/Fail', (call) => call.fail(status.ABORTED, TEXT));
  server.handle('/t/Hang', (call) => hanging.push(call));
  const listener = createServer((socket) => server.take(socket)).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  t.teardown(() => [listener.close(), server.stop()]);
  return { server, hanging, address: `127.0.0.1:${listener.address().port}` };
}

function theirClient(t, address, options = {}) {
  const client = new Client(address, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0, ...options });
  t.teardown(() => client.close());
  return (path, bytes, callOptions = {}) =>
    new Promise((resolve) =>
      client.makeUnaryRequest(path, same, same, bytes, callOptions, (error, answer) => resolve(error ?? answer)),
    );
}

async function theirServer(t, path) {
  const [server, state] = [new Server(), { written: 0, cancelled: 0 }];
  server.register('/t/Echo', ({ request }, respond) => respond(null, request), same, same, 'unary');
  server.register('/t/Fail', (_, respond) => respond({ code: status.ABORTED, details: TEXT }), same, same, 'unary');
  server.register('/t/Hang', (call) => call.on('cancelled', () => state.cancelled++), same, same, 'unary');
  const flood = (stream) =>
    stream.once('data', (request) => {
      const fill = () => {
        do state.written++;
        while (stream.write(request));
      };
      stream.on('drain', fill).on('cancelled', () => state.cancelled++);
      fill();
    });
  server.register('/t/Flood', flood, same, same, 'bidi');
  await new Promise((resolve) => server.bindAsync(`unix:${path}`, ServerCredentials.createInsecure(), resolve));
  t.teardown(() => server.forceShutdown());
  return { server, state };
}

function ourClient(t) {
  const path = join(scratchDirectory(), 's');
  const channel = new Channel(`unix:${path}`);
  t.teardown(() => channel.close());
  return { path, channel };
}

t.test('messages are found wherever the chunks are cut', async (t) => {
  const messages = ['', 'a', 'b'.repeat(300), ''];
  const bytes = Buffer.concat(messages.map((text) => framed(Buffer.from(text))));
  for (const size of [1, 2, 5, 7, 306, bytes.length]) {
    const found = [];
    const reader = new MessageReader(LIMIT, (message) => found.push(message.toString()));
    for (let at = 0; at < bytes.length; at += size) reader.push(bytes.subarray(at, at + size));
    t.strictSame([found, reader.isInsideMessage], [messages, false]);
  }
});

t.test('the server takes plain and compressed requests up to its limit, and reports failures', async (t) => {
  const { address } = await ourServer(t);
  for (const name of ['identity', 'deflate', 'gzip']) {
    const call = theirClient(t, address, { 'grpc.default_compression_algorithm': compressionAlgorithms[name] });
    t.ok(Buffer.alloc(LIMIT, 'x').equals(await call('/t/Echo', Buffer.alloc(LIMIT, 'x'))), name);
    t.match(await call('/t/Echo', Buffer.alloc(LIMIT + 1)), { code: status.RESOURCE_EXHAUSTED });
  }
  const call = theirClient(t, address);
  t.has(await call('/t/Fail', Buffer.alloc(0)), { code: status.ABORTED, details: TEXT });
  t.has(await call('/t/Other', Buffer.alloc(0)), { code: status.UNIMPLEMENTED });
});

t.test('the server answers a malformed call with a status, and enforces a deadline by itself', async (t) => {
  const { address, hanging } = await ourServer(t);
  const session = connectHttp2(`http://${address}`);
  t.teardown(() => session.destroy());
  const open = (headers) =>
    session
      .request({ ':method': 'POST', ':path': '/t/Echo', 'content-type': 'application/grpc', ...headers })
      .on('error', () => {});
  const statusOf = async (body, headers = {}) => {
    const [head] = await once(open(headers).end(body).resume(), 'response');
    return Number(head['grpc-status'] ?? head[':status']);
  };
  const one = framed(Buffer.from('x'));
  const compressed = (bytes) => framed(bytes).fill(1, 0, 1);
  t.equal(await statusOf(one, { 'content-type': 'text/plain' }), 415);
  t.equal(await statusOf(Buffer.alloc(0)), status.UNIMPLEMENTED);
  t.equal(await statusOf(Buffer.concat([one, one])), status.UNIMPLEMENTED);
  t.equal(await statusOf(one.subarray(0, -1)), status.INTERNAL);
  t.equal(await statusOf(compressed(gzipSync('x'))), status.INTERNAL);
  t.equal(await statusOf(compressed(Buffer.from('x')), { 'grpc-encoding': 'gzip' }), status.INTERNAL);
  t.equal(await statusOf(compressed(Buffer.from('x')), { 'grpc-encoding': 'zstd' }), status.UNIMPLEMENTED);
  t.equal(await statusOf(one, { 'grpc-timeout': 'soon' }), status.INTERNAL);
  t.equal(await statusOf(one, { 'grpc-timeout': '99999999H' }), 200);
  t.equal(await statusOf(one, { ':path': '/t/Hang', 'grpc-timeout': '200m' }), status.DEADLINE_EXCEEDED);

  hanging.length = 0;
  const abandoned = open({ ':path': '/t/Hang' }).end(one);
  const { signal } = await waitFor(() => hanging[0]);
  t.notOk(signal.aborted);
  abandoned.destroy();
  await waitFor(() => signal.aborted);
});

t.test('a draining server answers the calls in progress', async (t) => {
  const { server, address, hanging } = await ourServer(t);
  const answer = theirClient(t, address)('/t/Hang', Buffer.alloc(0));
  const call = await waitFor(() => hanging[0]);
  server.drain();
  t.has(await theirClient(t, address)('/t/Echo', Buffer.alloc(0)), { code: status.UNAVAILABLE });
  call.end(Buffer.from('late'));
  t.equal(String(await answer), 'late');
});

t.test('the client tells a status from a call that was not answered or not sent, and connects again', async (t) => {
  const { path, channel } = ourClient(t);
  const failureOf = (name, timeoutMs = 30_000) => channel.unary(method(name), {}, timeoutMs).catch(same);
  t.type(await failureOf('Echo'), NotConnected);

  const { server, state } = await theirServer(t, path);
  const value = new Uint8Array(3_000_000).fill(7);
  t.equal(Buffer.compare((await waitFor(() => channel.unary(method('Echo'), { value }, 30_000))).value, value), 0);
  const refused = await failureOf('Fail');
  t.strictSame([refused.code, refused.details, refused instanceof Unanswered], [status.ABORTED, TEXT, false]);
  t.has(await failureOf('Hang', 200), { code: status.DEADLINE_EXCEEDED });
  await waitFor(() => state.cancelled === 1);

  const cut = failureOf('Hang');
  await channel.unary(method('Echo'), {}, 30_000);
  server.forceShutdown();
  t.type(await cut, Unanswered);
  await theirServer(t, path);
  await waitFor(() => channel.unary(method('Echo'), {}, 30_000));

  const open = failureOf('Hang');
  channel.close();
  for (const failure of [await open, await failureOf('Echo')]) t.has(failure, { code: status.CANCELLED });
});

t.test('many calls that fail leave the connection open', async (t) => {
  const { address, hanging } = await ourServer(t);
  const channel = new Channel(address);
  t.teardown(() => channel.close());
  const open = channel.unary(method('Hang'), {}, 60_000);
  const failures = await Promise.all(
    Array.from({ length: 1500 }, () => channel.unary(method('Fail'), {}, 60_000).catch(same)),
  );
  t.strictSame([...new Set(failures.map(({ code }) => code))], [status.ABORTED]);
  await channel.unary(method('Echo'), {}, 60_000);
  hanging[0].end(Buffer.alloc(0));
  await t.resolves(open);
});

t.test('a stream that is not read holds its server back, and ends when its signal aborts', async (t) => {
  const { path, channel } = ourClient(t);
  const { state } = await theirServer(t, path);
  const stop = new AbortController();
  const responses = channel.responses(method('Flood'), { value: new Uint8Array(100_000) }, {}, stop.signal);
  await responses.next();
  await waitFor(async () => {
    const before = state.written;
    await sleep(200);
    return state.written === before;
  });
  t.ok(state.written < 300, `${state.written} were written`);
  for (let count = 0; count < 400; count++) await responses.next();
  stop.abort();
  await t.rejects(
    (async () => {
      for await (const _ of responses);
    })(),
    { code: status.CANCELLED },
  );
  await waitFor(() => state.cancelled === 1);
});

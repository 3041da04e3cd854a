import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { FastRequest } from '../../internal/gateway/fast-path/request.js';
import { serveHttp } from '../../internal/gateway/http-server.js';
import { encode, send } from '../../internal/gateway/response.js';
import { ConnectionLimit } from '../../internal/lib/net/connection-limit.js';
import { waitFor } from '../../sdk/testing.js';
import { httpClient } from '../support/http.js';
import { latch, serverFor } from '../support/server.js';

const get = (path, more = '') => `GET /v1/${path} HTTP/1.1\r\nHost: h\r\n${more}\r\n`;

/** Every request that node:http finds in these bytes, or that it refuses them. */
async function asNodeReads(bytes) {
  const found = [];
  const socket = new Duplex({ read() {}, write: (_, __, done) => done() });
  createServer((request) => {
    const { method, url, headers } = request;
    found.push(buffer(request).then((body) => ({ method, url, headers: { ...headers }, body })));
  })
    .on('clientError', () => found.push('refused'))
    .emit('connection', socket);
  socket.push(bytes);
  await new Promise(setImmediate);
  return await Promise.all(found);
}

t.test('whatever the fast path takes, node:http reads in the same way', async (t) => {
  const name = fc.constantFrom(
    ...['Host', 'Content-Length', 'content-length', 'Transfer-Encoding', 'Connection', 'Expect', 'Upgrade', 'TE'],
    ...['X-Consul-Token', 'Authorization', 'Cookie', 'Set-Cookie', 'Accept', 'constructor', '__proto__', 'A B', ''],
  );
  const value = fc.oneof(fc.constantFrom('0', '3', '03', '+3', 'chunked', 'keep-alive', 'close'), fc.string());
  const request = fc.record({
    method: fc.constantFrom('GET', 'PUT', 'DELETE'),
    path: fc.stringMatching(/^[!-~]{0,12}$/),
    headers: fc.array(fc.tuple(name, value), { maxLength: 2 }),
    body: fc.constantFrom('', 'abc', get('smuggled')),
    damage: fc.option(fc.tuple(fc.nat(), fc.constantFrom(...'\r\n\t \0:\x7f\xff')), { freq: 2 }),
  });
  let fast = 0;
  const agrees = async ({ method, path, headers, body, damage }) => {
    const lines = [['Host', 'h'], ...(body ? [['Content-Length', body.length]] : []), ...headers];
    const head = lines.map((line) => `${line.join(': ')}\r\n`).join('');
    const bytes = Buffer.from(`${method} /v1/${path} HTTP/1.1\r\n${head}\r\n${body}`, 'latin1');
    if (damage) bytes[damage[0] % bytes.length] = damage[1].charCodeAt(0);
    const read = FastRequest.read(bytes, undefined, 16_384);
    if (!read) return true;
    fast++;
    const { socket: _, ...ours } = read;
    return JSON.stringify(await asNodeReads(bytes)) === JSON.stringify([ours]);
  };
  const seed = Number(process.env.SEED ?? 1);
  await t.resolves(fc.assert(fc.asyncProperty(request, agrees), { seed, numRuns: 4000 }));
  t.ok(fast > 400, `${fast} were fast`);
});

/** `reply` gives the answer to a path. By default that says which way the request came. */
async function portFor(t, reply = (_path, _response) => undefined) {
  const handle = async (request, response) => {
    const way = request instanceof FastRequest ? 'fast' : 'node';
    const path = request.url.slice('/v1/'.length);
    await send(response, encode((await reply(path, response)) ?? { body: `<${way} ${path}>` }, false), []);
  };
  const options = {
    usesFastPath: true,
    maxHeaderBytes: 16_384,
    connections: new ConnectionLimit(),
    maxConnectionsPerClient: () => 0,
  };
  const listener = await serveHttp(handle, options, '127.0.0.1', 0);
  t.teardown(() => listener.close(0));
  const open = async () => {
    const socket = connect(Number(listener.address.split(':')[1]), '127.0.0.1')
      .setEncoding('latin1')
      .setNoDelay();
    let text = '';
    await once(
      socket.on('data', (more) => (text += more)).on('error', () => {}),
      'connect',
    );
    const answers = (count) => waitFor(() => text.match(/<.*?>/g)?.length >= count && text.match(/<.*?>/g));
    return { socket, answers, text: () => text };
  };
  return { open, listener };
}

t.test('a connection stays on the fast path until a request cannot, and never returns to it', async (t) => {
  const { socket, answers } = await (await portFor(t)).open();
  const chunked = 'PUT /v1/c HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n';
  for (const [n, request] of [get('a'), get('b'), chunked, get('d')].entries()) {
    socket.write(request);
    await answers(n + 1);
  }
  t.strictSame(await answers(4), ['<fast a>', '<fast b>', '<node c>', '<node d>']);
});

t.test('requests that come while one is in hand are answered after it, in order', async (t) => {
  const [arrived, released] = [latch(), latch()];
  const { open } = await portFor(t, (path) => (path === 'slow' ? (arrived.open() ?? released.opened) : undefined));
  const { socket, answers } = await open();
  socket.write(get('slow'));
  await arrived.opened;
  // More than is read ahead, so the socket is paused on the way.
  const paths = Array.from({ length: 2000 }, (_, n) => `${n}`.padStart(60, '0'));
  socket.write(paths.map((path) => get(path)).join(''));
  const other = await open();
  other.socket.write(get('other'));
  await other.answers(1);
  released.open();
  t.strictSame(await answers(2001), ['<fast slow>', ...paths.map((path) => `<node ${path}>`)]);
});

t.test('a stream is sent in chunks, and leaves the connection fit for the next request', async (t) => {
  async function* stream() {
    yield* ['<one>', '', '<two>'].map((text) => Buffer.from(text));
  }
  const { open } = await portFor(t, (path) => (path === 'stream' ? { stream: stream() } : undefined));
  const { socket, answers, text } = await open();
  socket.write(get('stream'));
  await waitFor(() => text().endsWith('0\r\n\r\n'));
  t.match(text(), 'Transfer-Encoding: chunked\r\n\r\n5\r\n<one>\r\n5\r\n<two>\r\n0\r\n\r\n');
  socket.write(get('next'));
  t.equal((await answers(3))[2], '<fast next>');
});

t.test('an answer that is sent again and again has the headers of each request', async (t) => {
  for (const body of ['é', Buffer.from('é')]) {
    const shared = encode({ body }, false);
    const handle = (request, response) => send(response, shared, ['X-For', request.url]);
    const options = {
      usesFastPath: true,
      maxHeaderBytes: 4096,
      connections: new ConnectionLimit(),
      maxConnectionsPerClient: () => 0,
    };
    const listener = await serveHttp(handle, options, '127.0.0.1', 0);
    t.teardown(() => listener.close(0));
    const http = httpClient(`http://${listener.address}`);
    for (const path of [...'aaabbba'].map((name) => `/v1/${name}`))
      t.match(await http.get(path), { status: 200, text: /^é$/, headers: { 'x-for': path } });
  }
});

t.test('a header cannot start another', async (t) => {
  const { open } = await portFor(t, (_, response) => {
    t.throws(() => response.writeHead(200, ['A', 'x\r\nB: y']), { message: 'does not allow' });
    t.throws(() => response.writeHead(200, ['A: x\r\nB', 'y']), { message: 'does not allow' });
  });
  const { socket, answers } = await open();
  socket.write(get('a'));
  t.strictSame(await answers(1), ['<fast a>']);
});

t.test('a request hears of it when its client goes, in either way', async (t) => {
  const [waiting, closed] = [[], []];
  const { open } = await portFor(t, (path, response) => {
    response.once('close', () => closed.push(path));
    return new Promise(() => waiting.push(path));
  });
  for (const way of ['end', 'resetAndDestroy']) {
    const { socket } = await open();
    socket.write(get(way));
    await waitFor(() => waiting.includes(way));
    socket[way]();
    await t.resolves(waitFor(() => closed.includes(way)));
  }
});

t.test('a write is answered though its client has closed its half', async (t) => {
  const { open } = await portFor(t, (_, { req }) => once(req.socket, 'end').then(() => undefined));
  const { socket, answers } = await open();
  const closed = once(socket.end('PUT /v1/a HTTP/1.1\r\nHost: h\r\n\r\n'), 'close');
  t.strictSame(await answers(1), ['<fast a>']);
  await t.resolves(closed);
});

t.test('a stop closes idle connections, and lets a request in hand finish', async (t) => {
  const [arrived, released] = [latch(), latch()];
  const { open, listener } = await portFor(t, () => arrived.open() ?? released.opened);
  const [idle, busy] = [await open(), await open()];
  busy.socket.write(get('a'));
  await arrived.opened;
  const stopped = listener.close(60_000);
  await once(idle.socket, 'close');
  released.open();
  t.strictSame(await busy.answers(1), ['<fast a>']);
  await t.resolves(stopped);
});

t.test('http_config.fast_path = false leaves every request to node:http', async (t) => {
  for (const isOn of [true, false]) {
    const { http } = await serverFor(t, { config: `http_config { fast_path = ${isOn} }` });
    // Only node:http says that it keeps the connection open.
    t.equal('connection' in (await http.get('/v1/status/leader')).headers, !isOn);
  }
});

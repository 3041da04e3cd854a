// A gRPC relay that holds chosen calls back, and delivers them when the test says, whether or not their caller waits.
import { once } from 'node:events';
import { connect, createServer } from 'node:http2';
import { connect as connectSocket } from 'node:net';
import { buffer } from 'node:stream/consumers';

/** These send one message and keep the stream open, so they are passed through as they come. */
const STREAMS = /\/(Watch|LeaseKeepAlive|Vouch)$/;

/**
 * `from` and `to` are options of `net`: a host and port, or a path. `relay.holds` is given each call's path and
 * message. Every call for which it returns true waits in `relay.held`, and its caller hears nothing.
 */
export async function relayFor(t, from, to) {
  const sessions = new Set();
  const track = (session) => sessions.add(session.on('error', () => {})) && session;
  const dial = () => track(connect('http://relay', { createConnection: () => connectSocket(to) }));
  let upstream;
  const open = (headers) => {
    if (!upstream || upstream.closed || upstream.destroyed) upstream = dial();
    return upstream.request(headers);
  };
  const relay = { holds: (_path, _message) => false, held: [], address: '' };

  const server = createServer().on('session', track);
  server.on('stream', async (stream, headers) => {
    stream.on('error', () => {});
    const path = headers[':path'];
    if (STREAMS.test(path)) return void stream.pipe(answering(stream, open(headers)));
    const body = await buffer(stream).catch(() => undefined);
    if (!body) return;
    const message = body.subarray(5);
    if (!relay.holds(path, message)) return void answering(stream, open(headers)).end(body);
    relay.held.push({
      path,
      message,
      /** As a connection that breaks does. The call can still be delivered. */
      failCaller: () => stream.destroyed || stream.respond({ 'grpc-status': '14' }, { endStream: true }),
      /** Resolves to the answer's message, and to its status text if it failed. */
      async deliver() {
        const { 'grpc-timeout': _, ...kept } = headers;
        upstream = dial();
        const request = open(kept).end(body);
        const status = {};
        for (const event of ['response', 'trailers']) request.on(event, (fields) => Object.assign(status, fields));
        const answer = await buffer(request);
        return {
          message: answer.subarray(5),
          error: status['grpc-status'] === '0' ? '' : decodeURIComponent(status['grpc-message']),
        };
      },
    });
  });
  await once(server.listen(from), 'listening');
  if (!from.path) relay.address = `${from.host}:${server.address().port}`;
  t.teardown(() => {
    for (const session of sessions) session.destroy();
    server.close();
  });
  return relay;
}

function answering(stream, request) {
  let trailers = {};
  request.on('error', () => stream.destroy());
  request.on('trailers', (fields) => {
    trailers = fields;
  });
  request.on('response', (headers) => {
    if (stream.destroyed || stream.closed) return;
    const isWhole = 'grpc-status' in headers;
    stream.respond(headers, { endStream: isWhole, waitForTrailers: !isWhole });
    if (!isWhole) request.pipe(stream.on('wantTrailers', () => stream.sendTrailers(trailers)));
  });
  stream.on('close', () => request.close());
  return request;
}

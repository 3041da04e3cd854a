// A gRPC relay that can hold a unary request back, and deliver it when its sender has long given up.
import { once } from 'node:events';
import { connect, constants, createServer as createHttp2Server } from 'node:http2';
import { connect as connectSocket, createServer } from 'node:net';
import { status } from '@grpc/grpc-js';
import { PING_MS } from '../../internal/lib/grpc/channel.js';

const DELIVERY_TIMEOUT_MS = 5000;
const ignore = () => {};

/**
 * Listens at `address` and passes calls on to `target`, both as options of `node:net`. `delays` chooses the requests to
 * hold. A client's connection lasts only as long as the relay's own connection to the target.
 */
export async function startRelay(address, target, delays) {
  const open = () => connect('http://relay', { createConnection: () => connectSocket(target) }).on('error', ignore);
  const server = createServer({ noDelay: true }, (socket) => {
    const upstream = open().on('close', () => socket.destroy());
    socket.on('error', ignore).on('close', () => upstream.destroy());
    // A target that is paused accepts connections too. The client must not take it for one that answers.
    upstream.once('remoteSettings', () => {
      if (socket.destroyed) return;
      createHttp2Server()
        .on('session', (session) => {
          upstream.on('close', () => session.destroy());
          session.on('close', () => upstream.destroy()).on('ping', () => passPing(upstream));
        })
        .on('stream', (stream, headers) => route(stream.on('error', ignore), headers, { upstream, open, delays }))
        .emit('connection', socket);
    });
    upstream.on('connect', (_, connection) => connection.setNoDelay(true));
  });
  await once(server.listen(address).unref(), 'listening');
}

// Node.js answers a ping by itself, which would hide a silent target from the client's keep-alive.
function passPing(upstream) {
  if (upstream.destroyed) return;
  const timer = setTimeout(() => upstream.destroy(), PING_MS);
  upstream.ping(() => clearTimeout(timer));
}

function route(stream, headers, { upstream, open, delays }) {
  const path = headers[':path'];
  if (!delays.mayHold(path)) return pass(stream, headers, upstream);
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(chunk));
  stream.on('end', () => {
    const body = Buffer.concat(chunks);
    // A message has a flag and its length in front. One that was cancelled half way is shorter than that says.
    if (body.length < 5 || body.length !== 5 + body.readUInt32BE(1)) return stream.close(constants.NGHTTP2_CANCEL);
    const held = delays.offer(path, body.subarray(5), () => deliver(stream, headers, body, open()));
    if (!held) pass(stream, headers, upstream, body);
    else if (held.failsAtOnce) fail(stream);
  });
}

/** The sender's cancellation reaches the target, as it would without the relay. */
function pass(stream, headers, upstream, body?) {
  if (upstream.destroyed || upstream.closed) return upstream.destroy();
  const call = upstream.request(headers).on('error', ignore);
  if (body) call.end(body);
  else stream.pipe(call);
  stream.on('close', () => call.close(constants.NGHTTP2_CANCEL));
  answer(stream, call);
}

/** Sends a held request over a connection of its own, with no deadline. Resolves to whether the target answered. */
function deliver(stream, { 'grpc-timeout': _, ...headers }, body, session) {
  const call = session.request(headers).on('error', ignore).end(body);
  const timer = setTimeout(() => session.destroy(), DELIVERY_TIMEOUT_MS);
  let isAnswered = false;
  call.on('response', () => {
    isAnswered = true;
  });
  if (isWaiting(stream)) answer(stream, call);
  else call.resume();
  return new Promise((resolve) => {
    call.on('close', () => {
      clearTimeout(timer);
      session.destroy();
      resolve(isAnswered);
    });
  });
}

function answer(stream, call) {
  let trailers = { 'grpc-status': status.UNAVAILABLE };
  call.on('trailers', (received) => {
    trailers = received;
  });
  call.on('response', (headers, flags) => {
    if (!isWaiting(stream)) return call.resume();
    const endStream = (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0;
    stream.respond(headers, { endStream, waitForTrailers: !endStream });
    if (endStream) return call.resume();
    stream.on('wantTrailers', () => stream.sendTrailers(trailers));
    call.on('data', (chunk) => stream.writable && stream.write(chunk)).on('end', () => stream.end());
  });
  call.on('close', () => (stream.headersSent ? stream.end() : fail(stream)));
}

function fail(stream) {
  if (!isWaiting(stream)) return;
  const failure = { 'grpc-status': status.UNAVAILABLE, 'grpc-message': 'Connection dropped' };
  stream.respond({ ':status': 200, 'content-type': 'application/grpc', ...failure }, { endStream: true });
}

const isWaiting = (stream) => !stream.destroyed && !stream.closed && !stream.headersSent;

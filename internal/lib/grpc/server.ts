import { createServer, type IncomingHttpHeaders, type ServerHttp2Session, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { shortened } from '../errors.js';
import { peerOf } from '../net/address.js';
import { ServerCall } from './server-call.js';
import { CallError, CONTENT_TYPE, keepAlive, Status } from './wire.js';

/** After some protocol errors Node.js stops reading, and so never sees the client disconnect. A ping detects that. */
const PING_MS = 30_000;

/** A gRPC server on connections that it is given. Its handlers take and give bytes, and must not throw. */
export class GrpcServer {
  readonly #handlers = new Map<string, (call: ServerCall) => void>();
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #http2 = createServer({
    maxSessionMemory: Number.MAX_SAFE_INTEGER,
    maxSendHeaderBlockLength: Number.MAX_SAFE_INTEGER,
  }).on('session', (session) => this.#takeSession(session));
  #isDraining = false;

  constructor(private readonly maxMessageBytes: number) {}

  /** Serves a method that takes one request: a unary one, or one that streams its responses. */
  handle(path: string, handler: (call: ServerCall, request: Buffer) => void): void {
    this.handleStream(path, (call) => {
      let request: Buffer | undefined;
      const take = (message: Buffer): void => {
        if (request) throw notOneRequest();
        request = message;
      };
      call.read(take, () => (request ? handler(call, request) : call.abort(notOneRequest())));
    });
  }

  /** Serves a method that takes a stream of requests, which the handler must read. It replaces any earlier handler. */
  handleStream(path: string, handler: (call: ServerCall) => void): void {
    this.#handlers.set(path, handler);
  }

  take(socket: Socket): void {
    if (this.#isDraining) socket.destroy();
    else this.#http2.emit('connection', socket);
  }

  /** Closes each connection once its calls have ended. */
  drain(): void {
    this.#isDraining = true;
    for (const session of this.#sessions) session.close();
  }

  stop(): void {
    this.#isDraining = true;
    for (const session of this.#sessions) session.destroy();
  }

  #takeSession(session: ServerHttp2Session): void {
    const peer = peerOf(session.socket);
    this.#sessions.add(session);
    session.on('error', () => {}).once('close', () => this.#sessions.delete(session));
    session.on('stream', (stream, headers) => this.#takeStream(stream, headers, peer));
    keepAlive(session, PING_MS);
  }

  #takeStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, peer: string): void {
    stream.on('error', () => {});
    if (stream.closed || stream.destroyed) return;
    if (!headers['content-type']?.startsWith(CONTENT_TYPE))
      return stream.respond({ ':status': 415 }, { endStream: true });
    const path = headers[':path'] ?? '';
    const [call, handler] = [new ServerCall(stream, headers, peer, this.maxMessageBytes), this.#handlers.get(path)];
    if (!handler) call.fail(Status.UNIMPLEMENTED, `the server does not implement the method ${shortened(path, 200)}`);
    else if (!call.isCancelled) handler(call);
  }
}

function notOneRequest(): CallError {
  return new CallError(Status.UNIMPLEMENTED, 'this method takes exactly one request');
}

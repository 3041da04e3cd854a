import { createServer, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { systemCodeOf } from '../lib/errors.js';
import { AcceptPriority } from '../lib/net/accept-priority.js';
import type { ConnectionLimit } from '../lib/net/connection-limit.js';
import { type Listener, listen } from '../lib/net/listen.js';
import type { SocketPermissions } from '../lib/net/unix-socket.js';
import { HttpFastPath } from './fast-path/fast-path.js';
import type { Handler } from './messages.js';

export interface HttpOptions {
  readonly maxHeaderBytes: number;
  /** If false, node:http parses every request. */
  readonly usesFastPath: boolean;
  /** Shared by all of an agent's HTTP and HTTPS ports. */
  readonly connections: ConnectionLimit;
  maxConnectionsPerClient(): number;
  readonly socketPermissions?: SocketPermissions;
  /** For HTTPS. It rejects once it has closed a connection whose handshake failed. */
  readonly secure?: (plain: Socket) => Promise<Socket>;
}

const LONGEST_ACCEPTING_MS = 10;
const TOO_MANY_CONNECTIONS = 'This address has too many connections open: see limits.http_max_conns_per_client';

export async function serveHttp(handle: Handler, options: HttpOptions, host: string, port: number): Promise<Listener> {
  const { maxHeaderBytes, connections, maxConnectionsPerClient, secure, usesFastPath } = options;
  // An idle connection is never closed, because that would race with the client's next request. TCP keepalive finds
  // dead ones.
  const server = createServer(
    { maxHeaderSize: maxHeaderBytes, keepAliveTimeout: 0, keepAlive: true, keepAliveInitialDelay: 30_000 },
    (request, response) => {
      if (!response.socket) closeWith(request.socket, response);
      handle(request, response);
    },
  );
  server.on('clientError', (error, socket) => refuseUnreadable(error, socket, maxHeaderBytes));
  const [parse] = server.listeners('connection');
  const handOver = (socket: Socket): void => void parse?.call(server, socket);
  const accepting = new AcceptPriority(LONGEST_ACCEPTING_MS);
  const fastPath = new HttpFastPath({ maxHeaderBytes, handle, handOver, accepting });
  const unparsed = new Set<Socket>();
  server.removeAllListeners('connection').on('connection', async (plain: Socket) => {
    accepting.accepted();
    if (!connections.admits(plain, maxConnectionsPerClient()))
      return secure ? plain.destroy() : endWith(plain, 429, TOO_MANY_CONNECTIONS);
    unparsed.add(plain);
    const socket = secure ? await secure(plain).catch(() => undefined) : plain;
    unparsed.delete(plain);
    return socket && (usesFastPath ? fastPath.take(socket) : handOver(socket));
  });
  return {
    address: await listen(server, secure ? 'HTTPS' : 'HTTP', host, port, options.socketPermissions),
    close(graceMs) {
      for (const socket of unparsed) socket.destroy();
      return close(server, fastPath, graceMs);
    },
  };
}

/** Node.js would answer these with a status and no text. */
function refuseUnreadable(error: Error, socket: Duplex, maxHeaderBytes: number): void {
  const known: Record<string, [number, string]> = {
    HPE_HEADER_OVERFLOW: [
      431,
      `The URL and the headers take more than ${maxHeaderBytes} bytes: see http_config.max_header_bytes`,
    ],
    HPE_CHUNK_EXTENSIONS_OVERFLOW: [413, 'The extensions of a chunk are too large'],
    ERR_HTTP_REQUEST_TIMEOUT: [408, 'The request did not arrive in time'],
  };
  const [status, text] = known[systemCodeOf(error) ?? ''] ?? [400, `The request is not valid HTTP: ${error.message}`];
  // Text must not be put into the middle of an answer that has begun.
  const current: ServerResponse | undefined = Reflect.get(socket, '_httpMessage');
  if (socket.writable && !current?.headersSent) endWith(socket, status, text);
  else if (!socket.writableEnded) socket.destroy();
}

const queued = new WeakMap<Socket, Set<ServerResponse>>();

// Node.js does not tell a pipelined response that its connection has closed, so its query would stay parked.
function closeWith(socket: Socket, response: ServerResponse): void {
  const waiting = queued.get(socket) ?? new Set();
  if (!queued.has(socket)) {
    queued.set(socket, waiting);
    socket.once('close', () => {
      for (const each of waiting) each.destroy().emit('close');
    });
  }
  waiting.add(response.once('socket', () => waiting.delete(response)));
}

// The request is read and discarded, so that the client can read the error.
function endWith(socket: Duplex, status: number, text: string): void {
  const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nContent-Type: text/plain\r\nConnection: close`;
  socket
    .on('error', () => {})
    .resume()
    .end(`${head}\r\nContent-Length: ${Buffer.byteLength(text) + 1}\r\n\r\n${text}\n`);
  setTimeout(() => socket.destroy(), 1000).unref();
}

async function close(server: Server, fastPath: HttpFastPath, graceMs: number): Promise<void> {
  const sweep = setInterval(() => {
    for (const each of [server, fastPath]) each.closeIdleConnections();
  }, 10);
  const deadline = setTimeout(() => {
    for (const each of [server, fastPath]) each.closeAllConnections();
  }, graceMs);
  await new Promise((done) => server.close(done));
  clearInterval(sweep);
  clearTimeout(deadline);
}

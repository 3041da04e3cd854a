import { createServer, type RequestListener, type Server } from 'node:http';
import type { Socket } from 'node:net';
import { type Listener, listen } from '../lib/listen.js';

export interface HttpLimits {
  readonly maxHeaderBytes: number;
  /** 0 or less is no limit. */
  readonly maxConnectionsPerClient: number;
}

const TOO_MANY_CONNECTIONS =
  'HTTP/1.1 429 Too Many Requests\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n' +
  'This address has too many connections open: see limits.http_max_conns_per_client\n';

export async function serveHttp(
  handle: RequestListener,
  limits: HttpLimits,
  host: string,
  port: number,
): Promise<Listener> {
  // An idle connection is never closed: that races with its client's next request. TCP's probes find the dead ones.
  const server = createServer({
    maxHeaderSize: limits.maxHeaderBytes,
    keepAliveTimeout: 0,
    keepAlive: true,
    keepAliveInitialDelay: 30_000,
  });
  const refused = limitConnections(server, limits.maxConnectionsPerClient);
  server.on('request', (request, response) => refused.has(request.socket) || handle(request, response));
  return { address: await listen(server, 'HTTP', host, port), close: (graceMs) => close(server, graceMs) };
}

/** Returns the connections that were turned away. A request may still arrive on one before it closes. */
function limitConnections(server: Server, limit: number): WeakSet<Socket> {
  const refused = new WeakSet<Socket>();
  if (limit <= 0) return refused;
  const open = new Map<string | undefined, Set<Socket>>();
  server.on('connection', (socket) => {
    const client = socket.remoteAddress;
    const sockets = open.get(client) ?? new Set();
    if (sockets.size >= limit) {
      refused.add(socket.end(TOO_MANY_CONNECTIONS));
      setTimeout(() => socket.destroy(), 1000).unref();
      return;
    }
    open.set(client, sockets.add(socket));
    socket.once('close', () => sockets.delete(socket) && sockets.size === 0 && open.delete(client));
  });
  return refused;
}

async function close(server: Server, graceMs: number): Promise<void> {
  const sweep = setInterval(() => server.closeIdleConnections(), 10);
  const deadline = setTimeout(() => server.closeAllConnections(), graceMs);
  await new Promise((done) => server.close(done));
  clearInterval(sweep);
  clearTimeout(deadline);
}

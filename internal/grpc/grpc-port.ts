import { createServer, type Socket } from 'node:net';
import { type Listener, listen } from '../lib/net/listen.js';
import type { SocketPermissions } from '../lib/net/unix-socket.js';
import type { GrpcOptions, PublicServer } from './grpc-server.js';

interface GrpcPortOptions extends GrpcOptions {
  /** For TLS. It rejects once it has closed a connection whose handshake failed. */
  readonly secure: ((plain: Socket) => Promise<Socket>) | undefined;
  readonly socketPermissions?: SocketPermissions;
}

/**
 * Listens for gRPC. The libraries for health and reflection take as long to load as all the rest of an agent, so they
 * are loaded when the first client connects.
 */
export async function serveGrpc(options: GrpcPortOptions, host: string, port: number): Promise<Listener> {
  const sockets = new Set<Socket>();
  let server: Promise<PublicServer> | undefined;

  async function take(plain: Socket): Promise<void> {
    sockets.add(plain.once('close', () => sockets.delete(plain)).on('error', () => {}));
    server ??= import('./grpc-server.js').then(({ createGrpcServer }) => createGrpcServer(options));
    const loaded = await server;
    const socket = options.secure ? await options.secure(plain).catch(() => undefined) : plain;
    if (socket && !socket.destroyed) loaded.take(socket);
  }

  const listener = createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 }, (socket) => {
    take(socket).catch((err: unknown) => {
      options.log.error({ err }, 'a gRPC connection could not be served');
      socket.destroy();
    });
  });

  async function close(graceMs: number): Promise<void> {
    const deadline = setTimeout(() => {
      for (const socket of sockets) socket.destroy();
    }, graceMs);
    const closed = new Promise((done) => listener.close(done));
    const loaded = await server?.catch(() => undefined);
    loaded?.drain();
    await closed;
    clearTimeout(deadline);
    loaded?.stop();
  }
  return { address: await listen(listener, 'gRPC', host, port, options.socketPermissions), close };
}

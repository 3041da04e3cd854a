import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, isIPv6, type Server } from 'node:net';
import { messageOf, PraetorError, systemCodeOf } from '../errors.js';
import { joinHostPort, socketPathOf, splitHostPort } from './address.js';
import { listenOnSocket, type SocketPermissions } from './unix-socket.js';

/** A server that is listening. */
export interface Listener {
  readonly address: string;
  /** Stops accepting connections, and gives the requests in progress this long to finish. */
  close(graceMs: number): Promise<void>;
}

const REASONS: Record<string, string> = {
  EADDRINUSE: 'the port is already in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission denied',
  EPERM: 'this user may not give the socket that owner',
};

/**
 * Binds a server, and returns its address with the port that was assigned. A failure is reported in one line. With
 * `permissions`, the host may be "unix://PATH".
 */
export async function listen(
  server: Server,
  what: string,
  host: string,
  port: number,
  permissions?: SocketPermissions,
): Promise<string> {
  const path = socketPathOf(host);
  try {
    if (path && permissions) return await listenOnSocket(server, path, permissions).then(() => host);
    // Thousands of blocking queries reconnect at once after a restart; the kernel caps this at its own limit.
    await once(server.listen({ host, port, backlog: 8192 }), 'listening');
  } catch (cause) {
    throw listenError(what, host, port, cause);
  }
  const bound = server.address();
  return joinHostPort(host, typeof bound === 'object' && bound ? bound.port : port);
}

/** Binds one port for both TCP and UDP. */
export async function listenOnBoth(
  what: string,
  host: string,
  wanted: number,
): Promise<{ tcp: Server; udp: UdpSocket; port: number }> {
  for (let attempt = 1; ; attempt++) {
    const tcp = createServer({ noDelay: true });
    const { port } = splitHostPort(await listen(tcp, what, host, wanted), 0);
    const udp = createSocket({ type: isIPv6(host) ? 'udp6' : 'udp4', recvBufferSize: 2 ** 20 });
    try {
      await once(udp.bind(port, host), 'listening');
      // A send error is treated like a datagram that was lost in the network.
      return { tcp, udp: udp.on('error', () => {}), port };
    } catch (error) {
      for (const each of [tcp, udp]) each.close();
      // A port that is free for TCP need not be for UDP.
      if (wanted !== 0 || attempt === 10) throw listenError(what, host, port, error);
    }
  }
}

function listenError(what: string, host: string, port: number, cause: unknown): PraetorError {
  const reason = REASONS[systemCodeOf(cause) ?? ''] ?? messageOf(cause);
  const address = socketPathOf(host) ? host : joinHostPort(host, port);
  return new PraetorError('unavailable', `cannot listen for ${what} on ${address}: ${reason}`, {
    cause,
  });
}

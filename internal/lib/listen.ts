import { once } from 'node:events';
import type { Server } from 'node:net';
import { joinHostPort } from './address.js';
import { messageOf, PraetorError, systemCodeOf } from './errors.js';

/** A server that is listening. */
export interface Listener {
  readonly address: string;
  /** Takes no more connections, and gives the requests in hand this long to finish. */
  close(graceMs: number): Promise<void>;
}

const REASONS: Record<string, string> = {
  EADDRINUSE: 'the port is already in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission denied',
};

/** Binds a server, and returns its address with the port that it really got. A failure is one plain line. */
export async function listen(server: Server, what: string, host: string, port: number): Promise<string> {
  try {
    // Thousands of blocking queries reconnect at once after a restart; the kernel caps this at its own limit.
    await once(server.listen({ host, port, backlog: 8192 }), 'listening');
  } catch (cause) {
    throw listenError(what, host, port, cause);
  }
  const bound = server.address();
  return joinHostPort(host, typeof bound === 'object' && bound ? bound.port : port);
}

export function listenError(what: string, host: string, port: number, cause: unknown): PraetorError {
  const reason = REASONS[systemCodeOf(cause) ?? ''] ?? messageOf(cause);
  return new PraetorError('unavailable', `cannot listen for ${what} on ${joinHostPort(host, port)}: ${reason}`, {
    cause,
  });
}

import { createServer } from 'node:net';
import { splitHostPort } from '../../lib/net/address.js';
import { listen } from '../../lib/net/listen.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { TCP } from './dial.js';
import type { Credentials } from './handshake.js';
import { type AcceptedConnection, HandshakeAuthenticator } from './handshake-authenticator.js';
import { refusalLogger } from './multiplexer.js';

interface SingleServerPortOptions {
  readonly host: string;
  readonly port: number;
  readonly log: Logger;
  credentials(): Credentials;
  take(arrival: AcceptedConnection): void;
}

/** The server port of a single server, for client agents and other datacenters. Closing it leaves its connections open. */
export async function openSingleServerPort({
  host,
  port,
  log,
  credentials,
  take,
}: SingleServerPortOptions): Promise<{ port: number; close(): void }> {
  const authenticator = new HandshakeAuthenticator(credentials, () => false, refusalLogger(log));
  const server = createServer(TCP, async (socket) => {
    const arrival = await authenticator.admit(socket);
    if (arrival) take(arrival);
  });
  const address = await listen(server, 'client agents', host, port);
  return { port: splitHostPort(address, 0).port, close: () => void server.close() };
}

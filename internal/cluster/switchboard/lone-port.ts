import { createServer } from 'node:net';
import { splitHostPort } from '../../lib/address.js';
import { listen } from '../../lib/listen.js';
import type { Logger } from '../../lib/logger.js';
import { TCP } from './dial.js';
import { type Arrival, Gatekeeper } from './gatekeeper.js';
import type { Credentials } from './handshake.js';
import { complaintOfRefusals } from './switchboard.js';

interface LonePortOptions {
  readonly host: string;
  readonly port: number;
  readonly log: Logger;
  credentials(): Credentials;
  take(arrival: Arrival): void;
  defer(cleanup: () => unknown): void;
}

/** The server port of a lone server, for client agents and other datacenters. Resolves to the port that it got. */
export async function openLonePort({ host, port, log, credentials, take, defer }: LonePortOptions): Promise<number> {
  const gatekeeper = new Gatekeeper(credentials, () => false, complaintOfRefusals(log));
  const server = createServer(TCP, async (socket) => {
    const arrival = await gatekeeper.admit(socket);
    if (arrival) take(arrival);
  });
  const address = await listen(server, 'client agents', host, port);
  defer(() => void server.close());
  return splitHostPort(address, 0).port;
}

import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { sourceAddress } from '../../lib/net/address.js';
import { contextOptions } from '../../lib/tls/context.js';
import type { Channel } from '../run-directory.js';
import { type Credentials, greet } from './handshake.js';
import { isForServer, type PortRules, PROTOCOLS, serverNameOf } from './rules.js';

/** Short, since a connection that was tried during a partition would otherwise wait out TCP's back-off. */
const CONNECT_TIMEOUT_MS = 2000;
export const TCP = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 10_000 };

/** A server's port, as gossip advertises it. */
export interface Destination {
  readonly id: string;
  readonly datacenter: string;
  readonly host: string;
  readonly port: number;
  readonly offersTls: boolean;
}

/** The calling side of the server port. Resolves once the handshake is over. */
export async function dial(to: Destination, channel: Channel, bind: string, credentials: Credentials): Promise<Socket> {
  const { host, port } = to;
  const { tls, handshakeMs } = credentials.rules;
  const plain = connect({ ...TCP, host, port, localAddress: sourceAddress(bind, host) }).on('error', () => {});
  let socket = plain;
  const giveUp = (): void => void socket.destroy(new Error('it did not answer'));
  let timer = setTimeout(giveUp, CONNECT_TIMEOUT_MS);
  try {
    await once(plain, 'connect');
    clearTimeout(timer);
    timer = setTimeout(giveUp, handshakeMs);
    // TLS is used wherever it is offered, so that a running cluster can move to TLS one server at a time.
    if (tls.verifiesOutgoing || (to.offersTls && tls.authorities.length > 0)) {
      socket = secure(plain, to, credentials.rules).on('error', () => {});
      await once(socket, 'secureConnect');
    }
    await greet(socket, channel, to.id, credentials);
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

function secure(socket: Socket, { datacenter }: Destination, { tls }: PortRules): Socket {
  const servername = serverNameOf(datacenter, tls);
  return connectTls({
    ...contextOptions(tls),
    socket,
    servername,
    ALPNProtocols: PROTOCOLS,
    // Set explicitly, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    rejectUnauthorized: true,
    checkServerIdentity: (_, { raw }) =>
      tls.verifiesServerName && !isForServer(new X509Certificate(raw), datacenter, tls)
        ? new Error(`its certificate is not for ${servername}`)
        : undefined,
  });
}

import type { Socket } from 'node:net';
import { messageOf } from '../../lib/errors.js';
import { peerOf } from '../../lib/net/address.js';
import { ConnectionLimit } from '../../lib/net/connection-limit.js';
import { startsWithTls, TlsAcceptor } from '../../lib/tls/context.js';
import type { Channel } from '../run-directory.js';
import { type Credentials, challenge, HandshakeError } from './handshake.js';
import { type PortRules, PROTOCOLS, refusalOf } from './rules.js';

/** A connection that has passed the handshake. */
export interface AcceptedConnection {
  readonly socket: Socket;
  readonly channel: Channel;
  readonly address: string;
}

/** The listening side of the server port, up to the end of the handshake. */
export class HandshakeAuthenticator {
  readonly #connections = new ConnectionLimit();
  #acceptor: { readonly rules: PortRules; readonly tls: TlsAcceptor } | undefined;

  constructor(
    private readonly credentials: () => Credentials,
    private readonly isServer: (id: string) => boolean,
    private readonly logFailure: (reason: string) => void,
  ) {}

  /** Resolves to undefined if the caller was refused. */
  async admit(plain: Socket): Promise<AcceptedConnection | undefined> {
    const { rules } = this.credentials();
    const address = peerOf(plain.on('error', () => {}));
    const timer = setTimeout(() => plain.destroy(), rules.handshakeMs).unref();
    let socket = plain;
    try {
      if (!this.#connections.admits(plain, rules.maxConnectionsPerClient))
        throw new HandshakeError('this address has too many connections open: see limits.rpc_max_conns_per_client');
      if (await startsWithTls(plain)) socket = await this.#secure(plain, rules);
      else if (rules.tls.verifiesIncoming) throw new HandshakeError('this port takes only TLS');
      const channel = await challenge(
        socket,
        this.credentials,
        (wanted, from) =>
          refusalOf(socket, wanted, rules) ??
          (wanted === 'rpc' && !this.isServer(from) ? 'the caller is not a known server' : undefined),
      );
      clearTimeout(timer);
      return { socket, channel, address };
    } catch (error) {
      clearTimeout(timer);
      if (error instanceof HandshakeError) this.logFailure(`${address}: ${error.message}`);
      if (error instanceof HandshakeError && !socket.destroyed) socket.write(`${error.message}\n`);
      socket.resume().destroySoon();
      return undefined;
    }
  }

  async #secure(plain: Socket, rules: PortRules): Promise<Socket> {
    const { tls } = rules;
    if (!tls.cert) throw new HandshakeError('this server has no certificate');
    if (this.#acceptor?.rules !== rules) {
      const material = { ...tls, authorities: [...tls.authorities, ...tls.agentRoots] };
      // Whether a certificate is needed depends on the channel, which is named later.
      const options = { ALPNProtocols: PROTOCOLS, requestCert: true, rejectUnauthorized: false };
      this.#acceptor = { rules, tls: new TlsAcceptor(material, options) };
    }
    return await this.#acceptor.tls
      .accept(plain)
      .catch((error: unknown) => Promise.reject(new HandshakeError(messageOf(error))));
  }
}

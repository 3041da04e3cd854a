import { constants } from 'node:crypto';
import type { Socket } from 'node:net';
import {
  createServer,
  DEFAULT_CIPHERS,
  type SecureContextOptions,
  type SecureVersion,
  type Server,
  type TLSSocket,
  type TlsOptions,
} from 'node:tls';

const HANDSHAKE_RECORD = 0x16;
/** As in Go, these are always on: only the suites of older versions can be chosen. */
const TLS_13_SUITES = ['TLS_AES_256_GCM_SHA384', 'TLS_CHACHA20_POLY1305_SHA256', 'TLS_AES_128_GCM_SHA256'];

/**
 * The certificates and settings of one side of a TLS connection, in PEM. It is plain data, so it can be sent to another
 * thread.
 */
export interface TlsMaterial {
  readonly authorities: readonly string[];
  /** Both are empty if there is no certificate. */
  readonly cert: string;
  readonly key: string;
  readonly minVersion: SecureVersion;
  /** OpenSSL's names, for TLS 1.2 and below. With none, Node.js chooses. */
  readonly ciphers: readonly string[];
  readonly verifiesIncoming: boolean;
}

export function contextOptions({ authorities, cert, key, minVersion, ciphers }: TlsMaterial): SecureContextOptions {
  const suites = ciphers.length > 0 ? [...TLS_13_SUITES, ...ciphers].join(':') : DEFAULT_CIPHERS;
  return {
    ca: [...authorities],
    ...(cert && { cert, key }),
    minVersion,
    // OpenSSL 3 allows the old versions only at security level 0.
    ciphers: minVersion < 'TLSv1.2' ? `${suites}:@SECLEVEL=0` : suites,
  };
}

/** Waits for the first byte, and leaves it to be read. */
export function startsWithTls(socket: Socket): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const closed = (): void => reject(new Error('it hung up'));
    socket.once('close', closed).once('readable', () => {
      const chunk: Buffer | null = socket.off('close', closed).read();
      if (!chunk) return closed();
      socket.unshift(chunk);
      resolve(chunk[0] === HANDSHAKE_RECORD);
    });
  });
}

/** Does the server's side of the handshake on connections that were accepted elsewhere. A reload makes a new one. */
export class TlsAcceptor {
  readonly #server: Server;
  readonly #waiting = new Map<unknown, (outcome: TLSSocket | Error) => void>();

  constructor(material: TlsMaterial, options: TlsOptions) {
    this.#server = createServer({
      ...contextOptions(material),
      requestCert: material.verifiesIncoming,
      // A resumed session would outlive the certificate that began it.
      secureOptions: constants.SSL_OP_NO_TICKET,
      ...options,
    });
    this.#server.on('secureConnection', (socket) => this.#waiting.get(endsOf(socket))?.(socket.on('error', () => {})));
    this.#server.on('tlsClientError', (error, socket) => {
      this.#waiting.get(endsOf(socket))?.(error);
      socket.destroy();
    });
  }

  /** It destroys the connection if the handshake fails. To give up on one, destroy its connection. */
  accept(plain: Socket): Promise<TLSSocket> {
    const ends = endsOf(plain.on('error', () => {}));
    return new Promise((resolve, reject) => {
      const settle = (outcome: TLSSocket | Error): void => {
        plain.off('close', closed);
        if (this.#waiting.get(ends) === settle) this.#waiting.delete(ends);
        if (!(outcome instanceof Error))
          return resolve(
            ends === plain ? Object.defineProperty(outcome, 'remoteAddress', { value: plain.remoteAddress }) : outcome,
          );
        plain.destroy();
        reject(outcome);
      };
      const closed = (): void => settle(new Error('the TLS handshake failed'));
      this.#waiting.set(ends, settle);
      this.#server.emit('connection', plain.once('close', closed));
    });
  }
}

/** What a connection and its TLS socket have in common. On a Unix socket, which has no ports, that is the connection itself. */
function endsOf(socket: Socket): unknown {
  const { remoteAddress, remotePort, localAddress, localPort } = socket;
  if (remotePort === undefined) return Reflect.get(socket, '_parent') ?? socket;
  return `${remoteAddress} ${remotePort} ${localAddress} ${localPort}`;
}

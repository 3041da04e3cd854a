import type { Socket } from 'node:net';
import { failureLogger } from '../../lib/async/repeat.js';
import { messageOf } from '../../lib/errors.js';
import { peerOf } from '../../lib/net/address.js';
import { startsWithTls, TlsAcceptor } from '../../lib/tls/context.js';
import type { AgentDependencies } from '../role.js';

/**
 * Returns a function that does the TLS handshake on a client's connection, with the current certificates and limits.
 * With `isOptional`, plaintext is accepted too, unless client certificates are required.
 */
export function securing(
  { certificates, limits, log }: AgentDependencies,
  section: 'https' | 'grpc',
  isOptional = false,
): (plain: Socket) => Promise<Socket> {
  const logFailure = failureLogger(log, 'debug', `a TLS handshake for ${section} failed`);
  let acceptor: TlsAcceptor | undefined;
  certificates.current.follow(({ [section]: material }) => {
    acceptor = material.cert
      ? new TlsAcceptor(material, { ALPNProtocols: [section === 'grpc' ? 'h2' : 'http/1.1'], rejectUnauthorized: true })
      : undefined;
  });
  return async (plain) => {
    plain.on('error', () => {});
    const address = peerOf(plain);
    const { handshakeMs } = limits.value.http;
    const timer = setTimeout(() => plain.destroy(), handshakeMs);
    try {
      const mayBePlain = isOptional && !certificates.current.value[section].verifiesIncoming;
      if (mayBePlain && !(acceptor && (await startsWithTls(plain)))) return plain;
      if (!acceptor) throw new Error('this agent has no certificate yet');
      return await acceptor.accept(plain);
    } catch (error) {
      plain.destroy();
      logFailure(`${address}: ${messageOf(error)}`);
      throw error;
    } finally {
      clearTimeout(timer);
    }
  };
}

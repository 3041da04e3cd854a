// Who may use the server port, and for what.
import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { TlsMaterial } from '../../lib/tls/context.js';
import type { Channel } from '../run-directory.js';

/** Node.js takes a TLS connection that has agreed on no protocol for one of HTTP/1. */
export const PROTOCOLS = ['praetor'];

export const INVALID_CERTIFICATE = "the caller's certificate is not valid";

export interface PortTls extends TlsMaterial {
  readonly verifiesOutgoing: boolean;
  readonly verifiesServerName: boolean;
  readonly domain: string;
  /** An agent with no certificate may ask for one. */
  readonly enrols: boolean;
  /** Those of the built-in authority, which vouches for client agents and never for a server. */
  readonly agentRoots: readonly string[];
}

/** Plain data, since the port has a thread of its own. */
export interface PortRules {
  readonly datacenter: string;
  readonly tls: PortTls;
  readonly handshakeMs: number;
  readonly maxConnectionsPerClient: number;
}

/** The name in the certificate of each of a datacenter's servers. */
export function serverNameOf(datacenter: string, { domain }: PortTls): string {
  return `server.${datacenter}.${domain}`;
}

export function isForServer(certificate: X509Certificate, datacenter: string, tls: PortTls): boolean {
  return certificate.checkHost(serverNameOf(datacenter, tls), { subject: 'never', wildcards: false }) !== undefined;
}

/** Why a caller may not use a channel, going by its certificate. Nothing if it may. */
export function refusalOf(socket: Socket, channel: Channel, { tls, datacenter }: PortRules): string | undefined {
  const isAsServer = channel === 'raft' || channel === 'rpc';
  if (channel === 'enrol' && !tls.enrols) return 'this server lacks auto_encrypt.allow_tls';
  // Were a server's certificate only checked if it is shown, a client could simply show none.
  if (!(tls.verifiesIncoming || channel === 'enrol' || (isAsServer && tls.verifiesServerName))) return undefined;
  if (!(socket instanceof TLSSocket)) return 'this port takes only TLS';
  if (channel === 'enrol') return undefined;
  const certificate = socket.getPeerX509Certificate();
  if (!certificate) return 'the caller has no certificate';
  if (!socket.authorized) return `${INVALID_CERTIFICATE} (${socket.authorizationError})`;
  const names = certificate.subjectAltName ?? '';
  // All that the built-in authority signs has such a URI, also where it leads to a root by way of another.
  const isBuiltIn =
    /(^|, )URI:"?spiffe:\/\/[^/,]+\.consul\/(ns|agent)\//.test(names) ||
    tls.agentRoots.some((root) => certificate.verify(new X509Certificate(root).publicKey));
  if (isBuiltIn && !/(^|, )URI:"?spiffe:\/\/[^/,]+\/agent\/client\//.test(names))
    return "the caller's certificate is not an agent's";
  if (isAsServer && (isBuiltIn || (tls.verifiesServerName && !isForServer(certificate, datacenter, tls))))
    return `the caller's certificate is not for ${serverNameOf(datacenter, tls)}`;
  return undefined;
}

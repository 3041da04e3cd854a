// Who may use the server port, and for what.

import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { chainOf, isSignedBy } from '../../lib/tls/chain.js';
import type { TlsMaterial } from '../../lib/tls/context.js';
import type { Channel } from '../run-directory.js';

/** Node.js treats a TLS connection without a negotiated ALPN protocol as HTTP/1. */
export const PROTOCOLS = ['praetor'];

export const INVALID_CERTIFICATE = "the caller's certificate is not valid";

export interface PortTls extends TlsMaterial {
  readonly verifiesOutgoing: boolean;
  readonly verifiesServerName: boolean;
  readonly domain: string;
  /** An agent with no certificate may ask for one. */
  readonly enrols: boolean;
  /** The roots of the built-in CA, which is trusted for client agents and never for servers. */
  readonly agentRoots: readonly string[];
}

/** Plain data, since the port has a thread of its own. */
export interface PortRules {
  readonly datacenter: string;
  readonly tls: PortTls;
  readonly handshakeMs: number;
  readonly maxConnectionsPerClient: number;
}

const MAX_CHAIN = 10;

/** The name in the certificate of each of a datacenter's servers. */
export function serverNameOf(datacenter: string, { domain }: PortTls): string {
  return `server.${datacenter}.${domain}`;
}

export function isForServer(certificate: X509Certificate, datacenter: string, tls: PortTls): boolean {
  return certificate.checkHost(serverNameOf(datacenter, tls), { subject: 'never', wildcards: false }) !== undefined;
}

/** Why a caller's certificate does not allow it to use a channel, or undefined if it does. */
export function refusalOf(socket: Socket, channel: Channel, { tls, datacenter }: PortRules): string | undefined {
  const isAsServer = channel === 'raft' || channel === 'rpc';
  if (channel === 'enrol' && !tls.enrols) return 'this server lacks auto_encrypt.allow_tls';
  // A server's certificate is required, and not only checked if present. Otherwise a client could pose as a server by
  // showing none.
  if (!(tls.verifiesIncoming || channel === 'enrol' || (isAsServer && tls.verifiesServerName))) return undefined;
  if (!(socket instanceof TLSSocket)) return 'this port takes only TLS';
  if (channel === 'enrol') return undefined;
  const [leaf, ...others] = presentedBy(socket);
  if (!leaf) return 'the caller has no certificate';
  const certificate = new X509Certificate(leaf);
  if (!socket.authorized) return `${INVALID_CERTIFICATE} (${socket.authorizationError})`;
  const names = certificate.subjectAltName ?? '';
  // Every certificate that the mesh's CA has issued has such a URI. A root in Vault may have signed others too, so
  // whatever does not lead to an authority of the agent's own files counts as the mesh's as well.
  const isOfMesh =
    /(^|, )URI:"?spiffe:\/\/[^/,]+\.consul\/(ns|agent)\//.test(names) ||
    (tls.agentRoots.length > 0 &&
      !chainOf(leaf, others).some((link) => tls.authorities.some((authority) => isSignedBy(link, authority))));
  if (isOfMesh && !/(^|, )URI:"?spiffe:\/\/[^/,]+\/agent\/client\//.test(names))
    return "the caller's certificate is not an agent's";
  if (isAsServer && (isOfMesh || (tls.verifiesServerName && !isForServer(certificate, datacenter, tls))))
    return `the caller's certificate is not for ${serverNameOf(datacenter, tls)}`;
  return undefined;
}

/** In PEM, the caller's certificate and then those that claim to have issued it. */
function presentedBy(socket: TLSSocket): string[] {
  const found = new Set<string>();
  for (let each = socket.getPeerCertificate(true); each?.raw && found.size < MAX_CHAIN; each = each.issuerCertificate) {
    found.add(new X509Certificate(each.raw).toString());
    if (each.issuerCertificate === each) break;
  }
  return [...found];
}

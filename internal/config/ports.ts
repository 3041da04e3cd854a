// Which ports an agent opens, and where.
import type { Warn } from '../lib/config/setting.js';
import { invalid } from '../lib/errors.js';
import { socketPathOf } from '../lib/net/address.js';
import type { SocketPermissions } from '../lib/net/unix-socket.js';
import type { Settings } from './settings.js';
import { checkCanServe, hasCertificate, type TlsConfig } from './tls.js';
import { socketPermissionsOf } from './unix-sockets.js';

export const LISTENER_KINDS = ['http', 'https', 'grpc', 'grpc_tls', 'rpc', 'dns'] as const;

export type ListenerKind = (typeof LISTENER_KINDS)[number];

export interface Ports {
  /** An endpoint that is switched off has no hosts. */
  readonly hosts: Readonly<Record<ListenerKind, readonly string[]>>;
  readonly ports: Readonly<Record<ListenerKind | 'server' | 'lan' | 'wan', number>>;
  /** Consul has no gRPC port by default, so an agent that was not asked for one also starts if 8502 is taken. */
  readonly needsGrpcPort: boolean;
  /** Whether ports.grpc takes TLS too, as in older Consul. */
  readonly isGrpcDualProtocol: boolean;
  readonly socketPermissions: SocketPermissions;
}

export function portsOf(
  given: Settings,
  tls: TlsConfig,
  { isServer, isEmbedded, isSingleServer }: Record<'isServer' | 'isEmbedded' | 'isSingleServer', boolean>,
  warn: Warn,
): Ports {
  const { grpc, dns, server, serf_lan: lan, serf_wan: wan } = given.ports;
  // An embedded single server joins no other agent, so it does not take the well-known ports.
  const usual = isEmbedded && isSingleServer ? { server: 0, lan: 0, wan: -1 } : { server: 8300, lan: 8301, wan: 8302 };
  // A plaintext port that is open only by default must not bypass verify_incoming.
  const isGrpcGuarded = given.ports.grpc_tls >= 0 && tls.grpc.verifiesIncoming;
  const lacksGrpcCertificate = tls.grpc.verifiesIncoming && !hasCertificate(tls.grpc);
  const ports = {
    http: given.ports.http,
    https: given.ports.https,
    grpc: grpc ?? (isGrpcGuarded || lacksGrpcCertificate ? -1 : 8502),
    grpc_tls: given.ports.grpc_tls,
    rpc: given.ports.rpc,
    dns: dns ?? (isEmbedded ? -1 : 8600),
    server: server ?? usual.server,
    lan: lan ?? usual.lan,
    wan: isServer ? (wan ?? usual.wan) : -1,
  };
  if (ports.wan < 0 && given.retry_join_wan.length + given.start_join_wan.length > 0)
    throw invalid('joining a WAN pool needs a server, and ports.serf_wan');
  const hostsOf = (kind: ListenerKind): string[] =>
    ports[kind] < 0 ? [] : (given.addresses[kind] ?? given.client_addr ?? ['127.0.0.1']);
  const result = {
    ports,
    hosts: Object.fromEntries(LISTENER_KINDS.map((kind) => [kind, hostsOf(kind)])) as Record<ListenerKind, string[]>,
    needsGrpcPort: grpc !== undefined || given.addresses.grpc !== undefined,
    // verify_incoming for all listeners leaves this port plain if it has no certificate. That for tls.grpc does not.
    isGrpcDualProtocol: ports.grpc_tls < 0 && !(lacksGrpcCertificate && !given.tls.grpc.verify_incoming),
    socketPermissions: socketPermissionsOf(given.unix_sockets),
  };
  for (const kind of LISTENER_KINDS)
    if (ports[kind] < 0 && given.addresses[kind]?.some(socketPathOf))
      warn(`addresses.${kind} has no effect while ports.${kind} is off: set any port to open the socket`);
  if (ports.https >= 0 && !hasCertificate(tls.https))
    warn(
      'HTTPS has no certificate, so ports.https refuses every connection: set cert_file and key_file in tls.defaults or tls.https',
    );
  checkApart(result);
  checkCertificates(result, tls, isServer);
  return result;
}

export function checkCertificates({ ports, isGrpcDualProtocol }: Ports, tls: TlsConfig, isServer: boolean): void {
  if (ports.https >= 0 && hasCertificate(tls.https)) checkCanServe(tls.https, 'ports.https');
  if (ports.grpc_tls >= 0) checkCanServe(tls.grpc, 'ports.grpc_tls');
  else if (ports.grpc >= 0 && isGrpcDualProtocol && tls.grpc.verifiesIncoming) checkCanServe(tls.grpc, 'ports.grpc');
  if (isServer && tls.rpc.verifiesIncoming) checkCanServe(tls.rpc, 'the server port');
}

function checkApart({ ports, hosts }: Ports): void {
  for (const [position, kind] of LISTENER_KINDS.entries()) {
    for (const other of LISTENER_KINDS.slice(position + 1)) {
      const shared = hosts[kind].filter((host) => hosts[other].includes(host));
      const socket = shared.find(socketPathOf);
      if (socket) throw invalid(`addresses.${kind} and addresses.${other} are both ${socket}`);
      if (shared.length > 0 && ports[kind] > 0 && ports[kind] === ports[other])
        throw invalid(`ports.${kind} and ports.${other} are both ${ports[kind]}`);
    }
  }
}

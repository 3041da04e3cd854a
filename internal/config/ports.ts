// Which ports an agent opens, and where.
import { invalid } from '../lib/errors.js';
import type { Settings } from './settings.js';
import { checkCanServe, hasCertificate, type TlsConfig } from './tls.js';

export const LISTENER_KINDS = ['http', 'https', 'grpc', 'grpc_tls', 'rpc', 'dns'] as const;

export type ListenerKind = (typeof LISTENER_KINDS)[number];

export interface Ports {
  /** An endpoint that is switched off has no hosts. */
  readonly hosts: Readonly<Record<ListenerKind, readonly string[]>>;
  readonly ports: Readonly<Record<ListenerKind | 'server' | 'lan' | 'wan', number>>;
}

export function portsOf(
  given: Settings,
  tls: TlsConfig,
  { isServer, isEmbedded, isSingleServer }: Record<'isServer' | 'isEmbedded' | 'isSingleServer', boolean>,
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
    ports[kind] < 0 ? [] : (given.addresses[kind] ?? given.client_addr);
  const result = {
    ports,
    hosts: Object.fromEntries(LISTENER_KINDS.map((kind) => [kind, hostsOf(kind)])) as Record<ListenerKind, string[]>,
  };
  checkApart(result);
  checkCertificates(result, tls, isServer);
  return result;
}

export function checkCertificates({ ports }: Pick<Ports, 'ports'>, tls: TlsConfig, isServer: boolean): void {
  if (ports.https >= 0) checkCanServe(tls.https, 'ports.https');
  if (ports.grpc_tls >= 0) checkCanServe(tls.grpc, 'ports.grpc_tls');
  else if (ports.grpc >= 0 && tls.grpc.verifiesIncoming) checkCanServe(tls.grpc, 'ports.grpc');
  if (isServer && tls.rpc.verifiesIncoming) checkCanServe(tls.rpc, 'the server port');
}

function checkApart({ ports, hosts }: Ports): void {
  for (const [position, kind] of LISTENER_KINDS.entries()) {
    const twin = LISTENER_KINDS.slice(position + 1).find(
      (other) =>
        ports[kind] > 0 && ports[kind] === ports[other] && hosts[kind].some((host) => hosts[other].includes(host)),
    );
    if (twin) throw invalid(`ports.${kind} and ports.${twin} are both ${ports[kind]}`);
  }
}

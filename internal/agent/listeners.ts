import { LISTENER_KINDS, type ListenerKind } from '../config/ports.js';
import { DnsRequest } from '../dns/dns-request.js';
import { serveDns } from '../dns/dns-server.js';
import { buildChain } from '../filters/chain.js';
import { Gateway } from '../gateway/gateway.js';
import { serveHttp } from '../gateway/http-server.js';
import { serveGrpc } from '../grpc/grpc-port.js';
import { peerOf } from '../lib/net/address.js';
import { ConnectionLimit } from '../lib/net/connection-limit.js';
import type { Listener } from '../lib/net/listen.js';
import type { AuditLog } from './access/audit.js';
import type { Host } from './host.js';
import { type LoopbackClient, loopbackClient } from './loopback-client.js';
import { meshStreams } from './mesh/streams.js';
import type { Serving } from './role.js';
import { securing } from './tls/securing.js';

/** How long requests in progress get to finish when the agent stops. */
export const GRACE_MS = 2000;

interface AgentListeners {
  readonly addresses: Readonly<Record<ListenerKind, string[]>>;
  readonly loopback: LoopbackClient;
}

type Opener = (address: string, port: number) => Promise<Listener>;

/** Opens the ports that clients use. All of them share one filter chain. */
export async function openListeners(
  host: Host,
  serving: Serving,
  auditor: AuditLog | undefined,
): Promise<AgentListeners> {
  const { config, log, tokens, limits, backlog, defer } = host.deps;
  const { servers, service, schemas } = host.role;
  const node = config.node.name;
  const chain = buildChain({
    ...serving,
    defaultToken: ({ protocol }) => tokens.for(protocol === 'dns' ? 'dns' : 'default'),
    auditor,
    restrictions: config.http.restrictions,
    backlog,
  });
  const gateway = new Gateway({
    ...config.http,
    ...serving,
    servers,
    chain,
    backlog,
    log,
    defaultPolicy: config.acl.defaultPolicy,
    authorizerOf: host.authorizerOf,
    isAudited: auditor !== undefined,
    addedToReads: config.dns.translatesAddresses ? { 'seen-from': config.datacenter } : undefined,
    originOf: ({ socket }) => ({ node, address: peerOf(socket), source: peerOf(socket) }),
  });
  const loopback = loopbackClient(gateway.handle);
  const http = {
    ...config.http,
    connections: new ConnectionLimit(),
    maxConnectionsPerClient: () => limits.value.http.maxConnectionsPerClient,
  };
  const grpc =
    (tls: 'never' | 'optional' | 'required'): Opener =>
    (...where) => {
      const secure = tls === 'never' ? undefined : securing(host.deps, 'grpc', tls === 'optional');
      const [registry, streams] = [serving.platform?.registry, meshStreams(host, loopback)];
      return serveGrpc({ service, registry, chain, node, log, schemas, streams, secure }, ...where);
    };
  const openers: Record<ListenerKind, Opener> = {
    http: (...where) => serveHttp(gateway.handle, http, ...where),
    https: (...where) => serveHttp(gateway.handle, { ...http, secure: securing(host.deps, 'https') }, ...where),
    // As in older Consul, this port takes TLS too unless grpc_tls is open for that.
    grpc: grpc(config.ports.grpc_tls < 0 ? 'optional' : 'never'),
    grpc_tls: grpc('required'),
    rpc: async (...where) => (await import('./msgpack-rpc/rpc-server.js')).serveAgentRpc(loopback, limits, ...where),
    dns: (...where) => serveDns((...query) => new DnsRequest(host.responder, ...query).passThrough(chain), ...where),
  };
  const listeners: [ListenerKind, Listener][] = [];
  defer(() => {
    gateway.drain();
    host.role.drain();
    return Promise.all(listeners.map(([, listener]) => listener.close(GRACE_MS)));
  });
  // HTTP comes last, since its port is what scripts wait for.
  for (const kind of LISTENER_KINDS.toReversed())
    for (const address of config.hosts[kind]) listeners.push([kind, await openers[kind](address, config.ports[kind])]);
  const addressesOf = (wanted: ListenerKind): string[] =>
    listeners.filter(([kind]) => kind === wanted).map(([, { address }]) => address);
  return {
    addresses: Object.fromEntries(
      LISTENER_KINDS.map((kind) => [kind, addressesOf(kind)]),
    ) as AgentListeners['addresses'],
    loopback,
  };
}

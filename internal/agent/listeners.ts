import type { Config } from '../config/config.js';
import { LISTENER_KINDS, type ListenerKind } from '../config/ports.js';
import { DnsRequest } from '../dns/dns-request.js';
import { serveDns } from '../dns/dns-server.js';
import { buildChain } from '../filters/chain.js';
import { Gateway, type GatewayOptions } from '../gateway/gateway.js';
import { serveHttp } from '../gateway/http-server.js';
import { serveGrpc } from '../grpc/grpc-port.js';
import { messageOf, systemCodeOf } from '../lib/errors.js';
import { peerOf } from '../lib/net/address.js';
import { ConnectionLimit } from '../lib/net/connection-limit.js';
import type { Listener } from '../lib/net/listen.js';
import { formatDuration } from '../lib/time/duration.js';
import type { Host } from './host.js';
import { type LoopbackClient, loopbackClient } from './loopback-client.js';
import { meshStreams } from './mesh/streams.js';
import type { Observers, Serving } from './role.js';
import { securing } from './tls/securing.js';

/** How long requests in progress get to finish when the agent stops. */
export const GRACE_MS = 2000;

const CONSISTENCY_PARAMS = ['stale', 'max_stale', 'consistent', 'leader'];

type Opener = (address: string, port: number) => Promise<Listener>;

/** Opens the ports that clients use. All of them share one filter chain. Resolves to a client that needs no port. */
export async function openListeners(host: Host, serving: Serving, observers: Observers): Promise<LoopbackClient> {
  const { config, log, tokens, limits, backlog, defer } = host.deps;
  const { servers, service, rpcRelay, schemas } = host.role;
  const { socketPermissions } = config;
  const node = config.node.name;
  const chain = buildChain({
    ...serving,
    defaultToken: ({ protocol }) => tokens.for(protocol === 'dns' ? 'dns' : 'default'),
    ...observers,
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
    isAudited: observers.auditor !== undefined,
    addedToReads: readDefaultsOf(config),
    originOf: ({ socket }) => ({ node, address: peerOf(socket), source: peerOf(socket) }),
  });
  const loopback = loopbackClient(gateway.handle);
  const http = {
    ...config.http,
    socketPermissions,
    connections: new ConnectionLimit(),
    maxConnectionsPerClient: () => limits.value.http.maxConnectionsPerClient,
  };
  const grpc =
    (tls: 'never' | 'optional' | 'required'): Opener =>
    (...where) => {
      const secure = tls === 'never' ? undefined : securing(host.deps, 'grpc', tls === 'optional');
      const [registry, streams] = [serving.platform?.registry, meshStreams(host, loopback)];
      return serveGrpc(
        { service, rpcRelay, registry, chain, node, log, schemas, streams, secure, socketPermissions },
        ...where,
      );
    };
  const openers: Record<ListenerKind, Opener> = {
    http: (...where) => serveHttp(gateway.handle, http, ...where),
    https: (...where) => serveHttp(gateway.handle, { ...http, secure: securing(host.deps, 'https') }, ...where),
    grpc: grpc(config.isGrpcDualProtocol ? 'optional' : 'never'),
    grpc_tls: grpc('required'),
    rpc: async (...where) => (await import('./msgpack-rpc/rpc-server.js')).serveAgentRpc(loopback, limits, ...where),
    dns: (...where) => serveDns((...query) => new DnsRequest(host.responder, ...query).passThrough(chain), ...where),
  };
  const listeners: Listener[] = [];
  defer(() => {
    gateway.drain();
    host.role.drain();
    return Promise.all(listeners.map((listener) => listener.close(GRACE_MS)));
  });
  const open = async (kind: ListenerKind, address: string): Promise<void> => {
    try {
      const listener = await openers[kind](address, config.ports[kind]);
      listeners.push(listener);
      host.addresses[kind].push(listener.address);
    } catch (error) {
      const isTaken = error instanceof Error && systemCodeOf(error.cause) === 'EADDRINUSE';
      if (kind !== 'grpc' || config.needsGrpcPort || !isTaken) throw error;
      log.warn({ reason: messageOf(error) }, 'starting without the default gRPC port: set ports.grpc');
    }
  };
  // HTTP comes last, since its port is what scripts wait for.
  for (const kind of LISTENER_KINDS.toReversed()) for (const address of config.hosts[kind]) await open(kind, address);
  return loopback;
}

/** The parameters that translate_wan_addrs and discovery_max_stale add to a read. */
function readDefaultsOf({ dns, datacenter, http }: Config): GatewayOptions['addedToReads'] {
  const always = dns.translatesAddresses ? { 'seen-from': datacenter } : undefined;
  if (http.discoveryMaxStaleMs === 0) return always && (() => always);
  const toDiscovery = { ...always, max_stale: formatDuration(http.discoveryMaxStaleMs) };
  return ({ path, query }) =>
    /^\/v1\/(catalog|health)\//.test(path) && !CONSISTENCY_PARAMS.some((name) => query.has(name))
      ? toDiscovery
      : always;
}

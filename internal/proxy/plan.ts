// What the built-in proxy is to do, from its registration or from flags.

import { invalid } from '../lib/errors.js';
import type { Json } from '../lib/json/exact.js';
import { forgiving, quotable } from '../lib/json/loose.js';
import { lenient, shape, uint16, uint32 } from '../lib/json/shape.js';
import { splitHostPort } from '../lib/net/address.js';

const { string, integer, list } = shape;

export type Address =
  { readonly host: string; readonly port: number } | { readonly path: string; readonly mode?: number };

export interface Upstream {
  readonly name: string;
  readonly isQuery: boolean;
  readonly namespace?: string;
  readonly datacenter?: string;
  readonly bind: Address;
  readonly connectTimeoutMs?: number;
}

export interface Inbound {
  readonly bind: Address;
  readonly service: Address;
  /** The service speaks HTTP/2, which gRPC clients require to be announced by ALPN. */
  readonly speaksHttp2?: boolean;
  readonly connectTimeoutMs?: number;
  readonly handshakeTimeoutMs?: number;
  readonly maxConnections?: number;
}

export interface Plan {
  readonly service: string;
  readonly inbound: Inbound | undefined;
  readonly upstreams: readonly Upstream[];
  /** Warnings about settings in the registration that the built-in proxy does not support. */
  readonly warnings?: readonly string[];
}

const count = quotable(uint32);
const proxyConfig = lenient({
  protocol: string,
  bind_address: string,
  bind_port: quotable(uint16),
  local_service_address: string,
  local_connect_timeout_ms: count,
  handshake_timeout_ms: count,
  max_inbound_connections: count,
});
const upstreamConfig = lenient({ connect_timeout_ms: count });
const opaque = (value: Json | undefined): Json | undefined => value;

const registration = lenient({
  Kind: string,
  Address: string,
  Port: integer,
  SocketPath: string,
  Proxy: lenient({
    DestinationServiceName: string,
    LocalServiceAddress: string,
    LocalServicePort: integer,
    LocalServiceSocketPath: string,
    Mode: string,
    Expose: lenient({ Checks: shape.boolean, Paths: list(lenient({})) }),
    Config: opaque,
    Upstreams: list(
      lenient({
        DestinationType: string,
        DestinationName: string,
        DestinationNamespace: string,
        DestinationPeer: string,
        Datacenter: string,
        LocalBindAddress: string,
        LocalBindPort: integer,
        LocalBindSocketPath: string,
        LocalBindSocketMode: string,
        MeshGateway: lenient({ Mode: string }),
        Config: opaque,
      }),
    ),
  }),
});

/** Takes an answer of /v1/agent/service/ID. */
export function planOf(json: Json | undefined): Plan {
  const { Kind, Address, Port, SocketPath, Proxy: proxy } = registration(json, 'the registration');
  if (Kind !== 'connect-proxy') throw invalid('the service is not a connect-proxy');
  const { Upstreams, LocalServicePort, LocalServiceSocketPath } = proxy;
  const warnings: string[] = [];
  const warn = (problem: string): void => void warnings.push(problem);
  const config = forgiving(proxyConfig, warn)(proxy.Config, 'Proxy.Config');
  const port = config.bind_port || Port;
  const local = config.local_service_address
    ? splitHostPort(config.local_service_address, LocalServicePort)
    : { host: proxy.LocalServiceAddress || '127.0.0.1', port: LocalServicePort };
  const inbound = {
    bind: port ? { host: config.bind_address || Address || '0.0.0.0', port } : { path: SocketPath },
    service: LocalServiceSocketPath ? { path: LocalServiceSocketPath } : local,
    speaksHttp2: ['http2', 'grpc'].includes(config.protocol),
    connectTimeoutMs: config.local_connect_timeout_ms,
    handshakeTimeoutMs: config.handshake_timeout_ms,
    maxConnections: config.max_inbound_connections,
  };
  const asked = {
    'the transparent Mode': proxy.Mode === 'transparent',
    Expose: proxy.Expose.Checks || proxy.Expose.Paths.length > 0,
    'an upstream of a peer': Upstreams.some(({ DestinationPeer }) => DestinationPeer),
    'a mesh gateway': Upstreams.some(({ MeshGateway }) => ['local', 'remote'].includes(MeshGateway.Mode)),
  };
  for (const [what, isAsked] of Object.entries(asked)) if (isAsked) warn(`${what} needs Envoy, and has no effect`);
  return {
    service: proxy.DestinationServiceName,
    inbound,
    upstreams: Upstreams.filter(({ DestinationPeer }) => !DestinationPeer).map((upstream) => ({
      name: upstream.DestinationName,
      isQuery: upstream.DestinationType === 'prepared_query',
      namespace: upstream.DestinationNamespace,
      datacenter: upstream.Datacenter,
      bind: upstream.LocalBindSocketPath
        ? { path: upstream.LocalBindSocketPath, mode: Number.parseInt(upstream.LocalBindSocketMode, 8) }
        : { host: upstream.LocalBindAddress || '127.0.0.1', port: upstream.LocalBindPort },
      connectTimeoutMs: forgiving(upstreamConfig, warn)(upstream.Config, "an upstream's Config").connect_timeout_ms,
    })),
    warnings,
  };
}

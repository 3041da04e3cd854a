// The keys of a proxy's, and an upstream's, opaque Config.
import { isIP } from 'node:net';
import { invalid } from '../lib/errors.js';
import { inParts } from '../lib/json/blocks.js';
import type { Json } from '../lib/json/exact.js';
import { forgiving, quotable } from '../lib/json/loose.js';
import { converted, lenient, type Shape, shape, uint16, uint32, upTo } from '../lib/json/shape.js';
import { oneOf } from '../modules/catalog/index.js';
import type { Build } from './build.js';

const { string, optional, duration } = shape;
const block: typeof shape.object = (fields) => inParts(shape.object(fields));

/** They hold raw Envoy configuration, or need what Praetor does not send. */
const UNSUPPORTED =
  /^envoy_((public_)?listener|(local_)?cluster|listener_tracing)_json$|^envoy_gateway_remote_tcp_|^xds_fetch_timeout_ms$/;

// Tools that know only strings write numbers and switches as those.
const [count, port, percentage] = [quotable(uint32), quotable(uint16), quotable(upTo(100))];
const flag: Shape<boolean> = (value, path) => value === 'true' || (value !== 'false' && shape.boolean(value, path));

const protocol: Shape<string> = (value, path) => {
  const given = string(value, path).toLowerCase();
  oneOf(path, given, ['', 'tcp', 'http', 'http2', 'grpc']);
  return given;
};
const ipAddress: Shape<string> = (value, path) => {
  const given = string(value, path);
  if (given && !isIP(given)) throw invalid(`${path} must be an IP address`);
  return given;
};
const isExact = converted(string, (balance) => balance === 'exact_balance');

const proxyShape = lenient({
  protocol,
  bind_address: ipAddress,
  bind_port: port,
  local_connect_timeout_ms: count,
  local_request_timeout_ms: optional(count),
  local_idle_timeout_ms: optional(count),
  max_inbound_connections: count,
  balance_inbound_connections: isExact,
  connect_timeout_ms: count,
  envoy_dns_discovery_type: string,
  envoy_gateway_no_default_bind: flag,
  envoy_gateway_bind_tagged_addresses: flag,
  envoy_gateway_bind_addresses: inParts(shape.map(block({ address: ipAddress, port })), 'names'),
});

const upstreamShape = lenient({
  protocol,
  connect_timeout_ms: count,
  balance_outbound_connections: isExact,
  limits: optional(
    block({
      max_connections: optional(count),
      max_pending_requests: optional(count),
      max_concurrent_requests: optional(count),
    }),
  ),
  passive_health_check: block({
    interval: duration,
    max_failures: count,
    enforcing_consecutive_5xx: optional(percentage),
    max_ejection_percent: optional(percentage),
    base_ejection_time: duration,
  }),
});

export type ProxyOptions = ReturnType<typeof proxyShape>;
export type UpstreamOptions = ReturnType<typeof upstreamShape>;

export function proxyOptions(build: Build): ProxyOptions {
  return read(build, proxyShape, build.proxy.config, 'Proxy.Config');
}

export function upstreamOptions(build: Build, config: Json | undefined): UpstreamOptions {
  return read(build, upstreamShape, config, "an upstream's Config");
}

function read<T>({ warn }: Build, decode: Shape<T>, config: Json | undefined, path: string): T {
  for (const key of Object.keys(config ?? {}))
    if (UNSUPPORTED.test(key)) warn(`${key} is not supported, and so has no effect`);
  // A faulty key must not keep intentions and certificates from the proxy.
  return forgiving(decode, warn)(config, path);
}

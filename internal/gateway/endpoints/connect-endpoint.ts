import type { IncomingHttpHeaders } from 'node:http';
import { ResourceService as Descriptor } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { isWrite } from '../../resource/service/service.js';
import type { Endpoint, Exchange } from '../exchange.js';
import type { ConnectOptions } from './connect-call.js';
import type { ServeConnect } from './connect-service.js';

export const CONNECT_PREFIX = `/${Descriptor.typeName}/`;

/** Connect uses POST for reads too, so the RPC's name decides. Returns undefined if the path names no RPC. */
export function isConnectWrite(path: string): boolean | undefined {
  const method = Descriptor.methods.find(({ name }) => path === CONNECT_PREFIX + name);
  return method && isWrite(method);
}

export const PLAIN_UNARY_TYPE = 'application/proto';
const UNARY_PATHS = new Set(
  Descriptor.methods.filter(({ methodKind }) => methodKind === 'unary').map(({ name }) => CONNECT_PREFIX + name),
);

/** A unary call whose body is just the message, with no compression or deadline. Only such a call may come packed. */
export function isPlainUnary(method: string, path: string, headers: IncomingHttpHeaders): boolean {
  const hasOptions = 'content-encoding' in headers || 'connect-timeout-ms' in headers;
  return method === 'POST' && UNARY_PATHS.has(path) && headers['content-type'] === PLAIN_UNARY_TYPE && !hasOptions;
}

/**
 * Serves the resource service by the Connect protocol. What a call costs shows only once its message is decoded, so
 * the HTTP request is exempt from the limits, and the call inside it passes the filter chain as an RPC.
 */
export function connectEndpoint(options: ConnectOptions): Endpoint {
  let loading: Promise<ServeConnect> | undefined;
  return {
    rateLimitClass: false,
    isWrite: ({ path }) => isConnectWrite(path) ?? false,
    operationOf: ({ path }) => (isConnectWrite(path) === undefined ? '' : path),
    estimateCost: () => 'none',
    async serve(exchange: Exchange) {
      // The library is loaded on first use, since most servers never need it.
      loading ??= import('./connect-service.js').then(({ connectService }) => connectService(options));
      await (await loading)(exchange);
    },
  };
}

import type { Endpoint, Exchange } from '../exchange.js';
import type { ConnectOptions } from './connect-call.js';
import { isConnectWrite } from './connect-requests.js';
import type { ServeConnect } from './connect-service.js';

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

// What every call of the Connect protocol goes through, however it is framed.
import type { DescMethod, Message } from '@bufbuild/protobuf';
import { ConnectError } from '@connectrpc/connect';
import { describeResourceRpc, type RpcBinding, RpcRequest } from '../../filters/rpc-request.js';
import { type Logger, reportable } from '../../lib/telemetry/logger.js';
import type { Backlog } from '../../limits/backlog.js';
import { Shed } from '../../limits/shed.js';
import type { Registry } from '../../resource/registry.js';
import { detailsOf } from '../../resource/service/error-details.js';
import type { ResourceService } from '../../resource/service/service.js';
import { RPC_CODES } from '../../resource/service/status-codes.js';
import { header } from '../common-params.js';
import type { Exchange } from '../exchange.js';

export interface ConnectOptions {
  readonly service: ResourceService;
  readonly registry: Registry;
  readonly backlog: Backlog;
  readonly log: Logger;
}

/** The HTTP request that carries a call, and the size of its body. */
export interface Arrival {
  readonly exchange: Exchange;
  readonly bytes: number;
}

/** Passes the call through the filter chain, as an RPC. */
export async function passCall(
  { exchange, bytes }: Arrival,
  method: DescMethod,
  message: Message,
  registry: Registry,
  serve: RpcBinding['serve'],
): Promise<void> {
  const headerOf = (name: string): string => header(exchange.request.headers, name);
  const details = describeResourceRpc(method, message, bytes, headerOf, registry);
  exchange.subjects = details.subjects();
  const request = new RpcRequest(details, { isNested: true, origin: () => exchange.origin, serve });
  request.token ||= exchange.token;
  request.account = exchange.account;
  // The library may leave a watch's generator unfinished, so the call ends with its HTTP request.
  if (details.cost === 'parked') exchange.onEnd(() => request.end('ok'));
  await exchange.gateway.chain(request);
}

/** The error for the caller. It is also noted on the HTTP request, whose status does not show it. */
export function failureOf(thrown: unknown, exchange: Exchange | undefined, log: Logger): ConnectError {
  if (thrown instanceof ConnectError) return thrown;
  const reported = reportable(thrown, log);
  const { code, message } = reported;
  exchange?.failInBody(code, message);
  const error = new ConnectError(message, RPC_CODES[code], thrown instanceof Shed ? { 'Retry-After': '1' } : {});
  error.details = detailsOf(reported);
  return error;
}

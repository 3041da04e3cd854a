import type { DescMethod, Message } from '@bufbuild/protobuf';
import {
  ConnectError,
  createConnectRouter,
  createContextKey,
  createContextValues,
  type HandlerContext,
  type ServiceImpl,
} from '@connectrpc/connect';
import { createAsyncIterable } from '@connectrpc/connect/protocol';
import {
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from '@connectrpc/connect-node';
import { ResourceService as Descriptor, type WatchEvent } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { describeResourceRpc, type RpcBinding, RpcRequest } from '../../filters/rpc-request.js';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { READ_OPTIONS } from '../../lib/protobuf/decode.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import { type Logger, reportable } from '../../lib/telemetry/logger.js';
import type { Backlog } from '../../limits/backlog.js';
import { Shed } from '../../limits/shed.js';
import type { Call } from '../../resource/access.js';
import type { Registry } from '../../resource/registry.js';
import { detailsOf } from '../../resource/service/error-details.js';
import { MAX_MESSAGE_BYTES, type ResourceService } from '../../resource/service/service.js';
import { RPC_CODES } from '../../resource/service/status-codes.js';
import { readBody } from '../body.js';
import type { Exchange } from '../exchange.js';

export interface ConnectOptions {
  readonly service: ResourceService;
  readonly registry: Registry;
  readonly backlog: Backlog;
  readonly log: Logger;
}

export type ServeConnect = (exchange: Exchange) => Promise<void>;

/** Binds the resource service to the Connect library, which also speaks gRPC-Web. */
export function connectService({ service, registry, backlog, log }: ConnectOptions): ServeConnect {
  const router = createConnectRouter({
    grpc: false,
    acceptCompression: [compressionGzip],
    readMaxBytes: MAX_MESSAGE_BYTES,
    jsonOptions: { ...READ_OPTIONS, registry: registry.descriptors, ignoreUnknownFields: false },
  }).service(Descriptor, implementation(service, registry, log));
  const handlers = new Map(router.handlers.map((handler) => [handler.requestPath, handler]));

  return async (exchange) => {
    const { target, request, response } = exchange;
    const handler = handlers.get(target.path);
    // Neither the HTTP fast path nor a packed stream is used for these paths.
    if (!handler || 'body' in request || 'openBody' in response) throw new PraetorError('not_found', 'No such method');
    const headers = exchange.gateway.operatorHeaders;
    for (let i = 0; i < headers.length; i += 2) response.setHeader(headers[i] ?? '', headers[i + 1] ?? '');
    const body = await readBody(request, backlog, { bytes: MAX_MESSAGE_BYTES });
    const universal = universalRequestFromNodeRequest(request, response, undefined, undefined);
    const { bytes, fault } = await checkProtobuf(handler.method, universal.header.get('content-type') ?? '', body);
    if (fault) for (const name of ['content-encoding', 'content-length']) universal.header.delete(name);
    const contextValues = createContextValues().set(FAULT, fault).set(ARRIVAL, { exchange, bytes: body.length });
    const answer = await handler({ ...universal, body: createAsyncIterable([bytes]), contextValues });
    await universalResponseToNodeResponse(answer, response).catch(() => response.destroy());
  };
}

const FAULT = createContextKey<PraetorError | undefined>(undefined);
const ARRIVAL = createContextKey<{ exchange: Exchange; bytes: number } | undefined>(undefined);
const ENVELOPE_BYTES = 5;

// Connect reports malformed protobuf as an internal error. So it is given an empty message instead, and the handler
// throws the right error, which Connect then encodes for the protocol in use.
async function checkProtobuf(
  method: DescMethod,
  type: string,
  body: Uint8Array,
): Promise<{ bytes: Uint8Array; fault?: PraetorError }> {
  if (type.includes('json')) return { bytes: body };
  const start = type === 'application/proto' ? 0 : ENVELOPE_BYTES;
  try {
    const message = body.subarray(start);
    // No valid message starts with gzip's first byte.
    decodeMessage(
      method.input,
      message[0] === 0x1f ? await compressionGzip.decompress(message, MAX_MESSAGE_BYTES) : message,
    );
    return { bytes: body };
  } catch (error) {
    return {
      bytes: new Uint8Array(start),
      fault: invalid(`the request is not a valid ${method.input.name}: ${messageOf(error)}`),
    };
  }
}

function implementation(service: ResourceService, registry: Registry, log: Logger): ServiceImpl<typeof Descriptor> {
  const pass = async (message: Message, context: HandlerContext, serve: RpcBinding['serve']): Promise<void> => {
    const { method, requestHeader, values } = context;
    const [fault, arrival] = [values.get(FAULT), values.get(ARRIVAL)];
    if (fault || !arrival) throw fault;
    const { exchange, bytes } = arrival;
    const details = describeResourceRpc(
      method,
      message,
      bytes,
      (name) => requestHeader.get(name) ?? undefined,
      registry,
    );
    exchange.subjects = details.subjects();
    const request = new RpcRequest(details, { isNested: true, origin: () => exchange.origin, serve });
    request.token ||= exchange.token;
    request.account = exchange.account;
    // The library may leave a watch's generator unfinished, so the call ends with its HTTP request.
    if (details.cost === 'parked') exchange.onEnd(() => request.end('ok'));
    await exchange.gateway.chain(request);
  };
  const rethrow = (thrown: unknown, { values }: HandlerContext): never => {
    if (thrown instanceof ConnectError) throw thrown;
    const reported = reportable(thrown, log);
    const { code, message } = reported;
    values.get(ARRIVAL)?.exchange.failInBody(code, message);
    const error = new ConnectError(message, RPC_CODES[code], thrown instanceof Shed ? { 'Retry-After': '1' } : {});
    error.details = detailsOf(reported);
    throw error;
  };
  const unary =
    <I extends Message, O>(rpc: (request: I, call: Call) => Promise<O>) =>
    async (request: I, context: HandlerContext): Promise<O> => {
      let response: O | undefined;
      await pass(request, context, async (call) => {
        response = await rpc(request, call);
      }).catch((error: unknown) => rethrow(error, context));
      return response as O;
    };
  return {
    read: unary(service.read),
    write: unary(service.write),
    writeStatus: unary(service.writeStatus),
    list: unary(service.list),
    listByOwner: unary(service.listByOwner),
    delete: unary(service.delete),
    mutateAndValidate: unary(service.mutateAndValidate),
    transact: unary(service.transact),
    runCommand: unary(service.runCommand),
    listTypes: unary(service.listTypes),
    patch: unary(service.patch),
    setOwner: unary(service.setOwner),
    recordEvent: unary(service.recordEvent),
    async *watchList(request, context) {
      try {
        let events: AsyncIterable<WatchEvent> | undefined;
        await pass(request, context, (call) => {
          events = service.watchList(request, { ...call, signal: context.signal });
          return undefined;
        });
        if (events) yield* events;
      } catch (error) {
        rethrow(error, context);
      }
    },
  };
}

import type { DescMethod, Message } from '@bufbuild/protobuf';
import {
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
import type { RpcBinding } from '../../filters/rpc-request.js';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { READ_OPTIONS } from '../../lib/protobuf/decode.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Call } from '../../resource/access.js';
import type { Registry } from '../../resource/registry.js';
import { MAX_MESSAGE_BYTES, type ResourceService } from '../../resource/service/service.js';
import { readBody } from '../body.js';
import type { Exchange } from '../exchange.js';
import { type Arrival, type ConnectOptions, failureOf, passCall } from './connect-call.js';
import { servePackedCall } from './connect-packed.js';
import { isPlainUnary } from './connect-requests.js';

export type ServeConnect = (exchange: Exchange) => Promise<void>;

/** Binds the resource service to the Connect library, which also speaks gRPC-Web. */
export function connectService(options: ConnectOptions): ServeConnect {
  const { service, registry, backlog, log } = options;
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
    if (handler && 'body' in request && isPlainUnary(request.method, target.path, request.headers))
      return await servePackedCall(exchange, handler.method, request.body, options);
    // The HTTP fast path does not take these paths, and a client agent packs no other call.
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
const ARRIVAL = createContextKey<Arrival | undefined>(undefined);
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
    const [fault, arrival] = [context.values.get(FAULT), context.values.get(ARRIVAL)];
    if (fault || !arrival) throw fault;
    await passCall(arrival, context.method, message, registry, serve);
  };
  const rethrow = (thrown: unknown, { values }: HandlerContext): never => {
    throw failureOf(thrown, values.get(ARRIVAL)?.exchange, log);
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

import type { IncomingMessage, ServerResponse } from 'node:http';
import { type DescMethod, fromBinary, type Message } from '@bufbuild/protobuf';
import { MethodOptions_IdempotencyLevel } from '@bufbuild/protobuf/wkt';
import { ConnectError, createConnectRouter, type HandlerContext, type ServiceImpl } from '@connectrpc/connect';
import { createAsyncIterable, type UniversalServerRequest } from '@connectrpc/connect/protocol';
import {
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from '@connectrpc/connect-node';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { messageOf, PraetorError } from '../lib/errors.js';
import { type Logger, reportable } from '../lib/logger.js';
import type { Call } from '../resource/access.js';
import type { Registry } from '../resource/registry.js';
import { callFromMetadata, MAX_MESSAGE_BYTES, type ResourceService } from '../resource/service/service.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { readBody } from './body.js';
import type { Policy } from './policy.js';

export type ConnectDoor = (path: string, request: IncomingMessage, response: ServerResponse) => Promise<void>;

/** Serves the resource service by the Connect protocol, and by gRPC-Web. */
export function connectDoor(service: ResourceService, registry: Registry, policy: Policy, log: Logger): ConnectDoor {
  const router = createConnectRouter({
    grpc: false,
    acceptCompression: [compressionGzip],
    readMaxBytes: MAX_MESSAGE_BYTES,
    jsonOptions: { registry: registry.descriptors, ignoreUnknownFields: false },
  }).service(Descriptor, implementation(service, log));
  const handlers = new Map(router.handlers.map((handler) => [handler.requestPath, handler]));

  return async (path, request, response) => {
    const handler = handlers.get(path);
    if (!handler) throw new PraetorError('not_found', 'No such method');
    // Connect reads by POST too, so the RPC says what is a write.
    if (handler.method.idempotency !== MethodOptions_IdempotencyLevel.NO_SIDE_EFFECTS)
      policy.checkWrite(request.socket);
    for (let i = 0; i < policy.headers.length; i += 2)
      response.setHeader(policy.headers[i] ?? '', policy.headers[i + 1] ?? '');
    const body = await readBody(request, { bytes: MAX_MESSAGE_BYTES });
    const universal = {
      ...universalRequestFromNodeRequest(request, response, undefined, undefined),
      body: createAsyncIterable([body]),
    };
    const fault = protobufFault(handler.method, universal, body);
    if (fault) {
      response
        .writeHead(400, { 'Content-Type': 'application/json' })
        .end(JSON.stringify({ code: 'invalid_argument', message: fault }));
      return;
    }
    await universalResponseToNodeResponse(await handler(universal), response).catch(() => response.destroy());
  };
}

// The library would report broken protobuf as the server's own fault.
function protobufFault(method: DescMethod, { header }: UniversalServerRequest, body: Uint8Array): string | undefined {
  if (header.get('content-type') !== 'application/proto' || header.has('content-encoding')) return undefined;
  try {
    fromBinary(method.input, body);
    return undefined;
  } catch (error) {
    return `the request is not a valid ${method.input.name}: ${messageOf(error)}`;
  }
}

function implementation(service: ResourceService, log: Logger): ServiceImpl<typeof Descriptor> {
  const callOf = ({ requestHeader }: HandlerContext): Call =>
    callFromMetadata((name) => requestHeader.get(name) ?? undefined);
  const rethrow = (thrown: unknown): never => {
    const { code, message } = reportable(thrown, log);
    throw new ConnectError(message, RPC_CODES[code]);
  };
  const unary =
    <I extends Message, O>(rpc: (request: I, call: Call) => Promise<O>) =>
    (request: I, context: HandlerContext): Promise<O> =>
      rpc(request, callOf(context)).catch(rethrow);
  return {
    read: unary(service.read),
    write: unary(service.write),
    writeStatus: unary(service.writeStatus),
    list: unary(service.list),
    listByOwner: unary(service.listByOwner),
    delete: unary(service.delete),
    mutateAndValidate: unary(service.mutateAndValidate),
    transact: unary(service.transact),
    listTypes: unary(service.listTypes),
    async *watchList(request, context) {
      try {
        yield* service.watchList(request, { ...callOf(context), signal: context.signal });
      } catch (error) {
        rethrow(error);
      }
    },
  };
}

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
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, messageOf, PraetorError } from '../lib/errors.js';
import { decodeMessage } from '../lib/protobuf/messages.js';
import { type Logger, reportable } from '../lib/telemetry/logger.js';
import { Shed } from '../limits/shed.js';
import { admitRpc, type Traffic } from '../limits/traffic.js';
import type { Call } from '../resource/access.js';
import type { Registry } from '../resource/registry.js';
import { callFromMetadata, isWrite, MAX_MESSAGE_BYTES, type ResourceService } from '../resource/service/service.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { subjectsOf } from '../resource/service/subject.js';
import type { Entrance, Exchange } from './backing.js';
import { readBody } from './body.js';
import { FastRequest } from './fast-path/request.js';
import { FastResponse } from './fast-path/response.js';
import type { Policy } from './policy.js';

export type ConnectEndpoint = (exchange: Exchange, entrance: Entrance, policy: Policy) => Promise<void>;

/** Serves the resource service by the Connect protocol, and by gRPC-Web. */
export function connectEndpoint(
  service: ResourceService,
  registry: Registry,
  traffic: Traffic,
  log: Logger,
): ConnectEndpoint {
  const router = createConnectRouter({
    grpc: false,
    acceptCompression: [compressionGzip],
    readMaxBytes: MAX_MESSAGE_BYTES,
    jsonOptions: { registry: registry.descriptors, ignoreUnknownFields: false },
  }).service(Descriptor, implementation(service, traffic, log));
  const handlers = new Map(router.handlers.map((handler) => [handler.requestPath, handler]));

  return async (exchange, { source }, policy) => {
    const { target, request, response } = exchange;
    const handler = handlers.get(target.path);
    // the HTTP fast path takes only what is on /v1.
    if (!handler || request instanceof FastRequest || response instanceof FastResponse)
      throw new PraetorError('not_found', 'No such method');
    // Connect reads by POST too, so the RPC says what is a write.
    if (isWrite(handler.method)) policy.checkWrite(request.socket);
    for (let i = 0; i < policy.headers.length; i += 2)
      response.setHeader(policy.headers[i] ?? '', policy.headers[i + 1] ?? '');
    const body = await readBody(request, traffic.backlog, { bytes: MAX_MESSAGE_BYTES });
    const universal = universalRequestFromNodeRequest(request, response, undefined, undefined);
    const { bytes, fault } = await checkProtobuf(handler.method, universal.header.get('content-type') ?? '', body);
    if (fault) for (const name of ['content-encoding', 'content-length']) universal.header.delete(name);
    const contextValues = createContextValues()
      .set(FAULT, fault)
      .set(ARRIVAL, { exchange, source, bytes: body.length });
    const answer = await handler({ ...universal, body: createAsyncIterable([bytes]), contextValues });
    await universalResponseToNodeResponse(answer, response).catch(() => response.destroy());
  };
}

const FAULT = createContextKey<PraetorError | undefined>(undefined);
const ARRIVAL = createContextKey<{ exchange: Exchange; source: string; bytes: number } | undefined>(undefined);
const ENVELOPE_BYTES = 5;

// The library reports broken protobuf as the server's own fault. So it gets an empty message instead, and the
// implementation throws the right error, which the library then words for whichever protocol is in use.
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

function implementation(service: ResourceService, traffic: Traffic, log: Logger): ServiceImpl<typeof Descriptor> {
  const admit = (request: Message, { method, requestHeader, values }: HandlerContext): [Call, leave: () => void] => {
    const [fault, arrival] = [values.get(FAULT), values.get(ARRIVAL)];
    if (fault || !arrival) throw fault;
    arrival.exchange.subjects = subjectsOf(request);
    const call = callFromMetadata((name) => requestHeader.get(name) ?? undefined, arrival.exchange.token);
    return [call, admitRpc(traffic, { ...arrival, method, request, call })];
  };
  const rethrow = (thrown: unknown): never => {
    if (thrown instanceof ConnectError) throw thrown;
    const { code, message } = reportable(thrown, log);
    throw new ConnectError(message, RPC_CODES[code], thrown instanceof Shed ? { 'Retry-After': '1' } : {});
  };
  const unary =
    <I extends Message, O>(rpc: (request: I, call: Call) => Promise<O>) =>
    async (request: I, context: HandlerContext): Promise<O> => {
      try {
        const [call, leave] = admit(request, context);
        return await rpc(request, call).finally(leave);
      } catch (error) {
        return rethrow(error);
      }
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
    listTypes: unary(service.listTypes),
    async *watchList(request, context) {
      try {
        const [call, leave] = admit(request, context);
        // The library aborts it however the call ends, whereas it may leave this generator unfinished.
        if (context.signal.aborted) leave();
        else context.signal.addEventListener('abort', leave, { once: true });
        yield* service.watchList(request, { ...call, signal: context.signal });
      } catch (error) {
        rethrow(error);
      }
    },
  };
}

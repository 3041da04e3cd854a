import { once } from 'node:events';
import type { DescMessage, DescMethod, Message, MessageShape } from '@bufbuild/protobuf';
import type * as grpc from '@grpc/grpc-js';
import { Metadata } from '@grpc/grpc-js';
import { ResourceService as Descriptor, type WatchEvent } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { describeResourceRpc, RpcRequest } from '../filters/rpc-request.js';
import { orInvalid } from '../lib/errors.js';
import { pathOf } from '../lib/grpc/calls.js';
import { decodeMessage, encodeMessage } from '../lib/protobuf/messages.js';
import { reportable } from '../lib/telemetry/logger.js';
import type { Call } from '../resource/access.js';
import { GRPC_DETAILS_KEY, grpcDetailsOf } from '../resource/service/error-details.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { originOf, type ServiceOptions, unchanged } from './calls.js';

/** Binds the resource service to a grpc-js server. */
export function addResourceService(server: grpc.Server, options: ServiceOptions): void {
  const { service, chain, node, log } = options;

  /** Resolves to the status of its failure, if it fails. */
  const serve = async <I extends DescMessage>(
    method: DescMethod & { input: I },
    rpc: grpc.ServerUnaryCall<Buffer, Buffer>,
    answer: (request: MessageShape<I>, call: Call) => Promise<void>,
  ): Promise<Partial<grpc.StatusObject> | undefined> => {
    let request: RpcRequest | undefined;
    try {
      const message = decode<I>(method.input, rpc.request);
      const header = (name: string): string | undefined => rpc.metadata.get(name)[0]?.toString();
      request = new RpcRequest(describeResourceRpc(method, message, rpc.request.length, header, options.registry), {
        isNested: false,
        origin: () => originOf(rpc, node),
        serve: (call) => answer(message, call),
      });
      await chain(request);
      return void request.end('ok');
    } catch (error) {
      if (rpc.cancelled) return void request?.end('canceled');
      const reported = reportable(error, log);
      const { code, message } = reported;
      request?.end(code, message);
      const [metadata, details] = [new Metadata(), grpcDetailsOf(reported)];
      if (details) metadata.set(GRPC_DETAILS_KEY, details);
      return { code: RPC_CODES[code], details: message, metadata };
    }
  };

  // Handlers get bytes: grpc-js would report a failure to decode them as the server's own fault.
  const register = (method: DescMethod, handler: grpc.UntypedHandleCall): void => {
    const kind = method.methodKind === 'unary' ? 'unary' : 'serverStream';
    server.register(pathOf(method), handler, unchanged, unchanged, kind);
  };
  const unary = <I extends DescMessage, O extends DescMessage>(
    method: DescMethod & { input: I; output: O },
    rpc: (request: MessageShape<I>, call: Call) => Promise<MessageShape<O>>,
  ): void =>
    register(method, async (unaryCall: grpc.ServerUnaryCall<Buffer, Buffer>, respond: grpc.sendUnaryData<Buffer>) => {
      const failure = await serve<I>(method, unaryCall, async (request, call) =>
        respond(null, encodeMessage<O>(method.output, await rpc(request, call))),
      );
      if (failure) respond(failure);
    });

  const { method } = Descriptor;
  unary(method.read, service.read);
  unary(method.write, service.write);
  unary(method.writeStatus, service.writeStatus);
  unary(method.list, service.list);
  unary(method.listByOwner, service.listByOwner);
  unary(method.delete, service.delete);
  unary(method.mutateAndValidate, service.mutateAndValidate);
  unary(method.transact, service.transact);
  unary(method.runCommand, service.runCommand);
  unary(method.listTypes, service.listTypes);
  unary(method.patch, service.patch);
  unary(method.setOwner, service.setOwner);
  unary(method.recordEvent, service.recordEvent);
  register(method.watchList, async (stream: grpc.ServerWritableStream<Buffer, Buffer>) => {
    const failure = await serve(method.watchList, stream, (request, call) =>
      streamEvents((signal) => service.watchList(request, { ...call, signal }), stream),
    );
    if (failure) stream.emit('error', failure);
  });
}

// All watchers of one change get the same message object, so it is encoded once.
const encodedEvents = new WeakMap<Message, Buffer>();

async function streamEvents(
  watch: (signal: AbortSignal) => AsyncIterable<WatchEvent>,
  stream: grpc.ServerWritableStream<Buffer, Buffer>,
): Promise<void> {
  const { output } = Descriptor.method.watchList;
  const cancellation = new AbortController();
  const { signal } = cancellation;
  stream.once('cancelled', () => cancellation.abort());
  for await (const event of watch(signal)) {
    const bytes = encodedEvents.get(event) ?? encodeMessage(output, event);
    encodedEvents.set(event, bytes);
    if (!stream.write(bytes)) await once(stream, 'drain', { signal });
  }
  stream.end();
}

function decode<S extends DescMessage>(schema: S, bytes: Buffer): MessageShape<S> {
  return orInvalid(`the request is not a valid ${schema.name}`, () => decodeMessage(schema, bytes));
}

import { once } from 'node:events';
import { type DescMessage, type DescMethod, fromBinary, type Message, type MessageShape } from '@bufbuild/protobuf';
import type * as grpc from '@grpc/grpc-js';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { orInvalid } from '../lib/errors.js';
import { pathOf } from '../lib/grpc-calls.js';
import { type Logger, reportable } from '../lib/logger.js';
import { encodeMessage } from '../lib/messages.js';
import type { Call } from '../resource/access.js';
import { callFromMetadata, isWrite, type ResourceService } from '../resource/service/service.js';
import { RPC_CODES } from '../resource/service/status-codes.js';

export interface ServiceOptions {
  readonly service: ResourceService;
  readonly log: Logger;
  /** Throws if a client at this address may not write. */
  checkWrite(client: { readonly remoteAddress: string }): void;
}

/** Binds the resource service to a grpc-js server. */
export function addResourceService(server: grpc.Server, { service, log, checkWrite }: ServiceOptions): void {
  const statusOf = (thrown: unknown): Partial<grpc.StatusObject> => {
    const { code, message } = reportable(thrown, log);
    return { code: RPC_CODES[code], details: message };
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
    register(method, async (call: grpc.ServerUnaryCall<Buffer, Buffer>, respond: grpc.sendUnaryData<Buffer>) => {
      try {
        if (isWrite(method)) checkWrite({ remoteAddress: call.getPeer().replace(/:\d+$/, '') });
        respond(
          null,
          encodeMessage<O>(method.output, await rpc(decode<I>(method.input, call.request), callOf(call.metadata))),
        );
      } catch (error) {
        respond(statusOf(error));
      }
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
  unary(method.listTypes, service.listTypes);
  register(method.watchList, (stream: grpc.ServerWritableStream<Buffer, Buffer>) => {
    streamWatch(service, stream).catch((error: unknown) => stream.cancelled || stream.emit('error', statusOf(error)));
  });
}

// Watchers of one change are handed the same message.
const encodedEvents = new WeakMap<Message, Buffer>();

async function streamWatch(service: ResourceService, stream: grpc.ServerWritableStream<Buffer, Buffer>): Promise<void> {
  const { input, output } = Descriptor.method.watchList;
  const cancellation = new AbortController();
  const { signal } = cancellation;
  stream.once('cancelled', () => cancellation.abort());
  for await (const event of service.watchList(decode(input, stream.request), { ...callOf(stream.metadata), signal })) {
    const bytes = encodedEvents.get(event) ?? encodeMessage(output, event);
    encodedEvents.set(event, bytes);
    if (!stream.write(bytes)) await once(stream, 'drain', { signal });
  }
  stream.end();
}

function callOf(metadata: grpc.Metadata): Call {
  return callFromMetadata((name) => metadata.get(name)[0]?.toString());
}

function decode<S extends DescMessage>(schema: S, bytes: Buffer): MessageShape<S> {
  return orInvalid(`the request is not a valid ${schema.name}`, () => fromBinary(schema, bytes));
}

function unchanged(bytes: Buffer): Buffer {
  return bytes;
}

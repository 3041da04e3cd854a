import type { DescMessage, DescMethod, MessageShape } from '@bufbuild/protobuf';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { describeResourceRpc, RpcRequest } from '../filters/rpc-request.js';
import { orInvalid } from '../lib/errors.js';
import { pathOf } from '../lib/grpc/calls.js';
import type { GrpcServer } from '../lib/grpc/server.js';
import type { ServerCall } from '../lib/grpc/server-call.js';
import { decodeMessage, encodeShared } from '../lib/protobuf/messages.js';
import { reportable } from '../lib/telemetry/logger.js';
import type { Call } from '../resource/access.js';
import { GRPC_DETAILS_KEY, grpcDetailsOf } from '../resource/service/error-details.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { originOf, type ServiceOptions } from './calls.js';

/** Binds the resource service to a gRPC server. */
export function addResourceService(server: GrpcServer, options: ServiceOptions): void {
  const { service, chain, node, log } = options;

  const handle = <I extends DescMessage>(
    method: DescMethod & { input: I },
    answer: (request: MessageShape<I>, call: Call, rpc: ServerCall) => Promise<void>,
  ): void =>
    server.handle(pathOf(method), async (rpc, bytes) => {
      let request: RpcRequest | undefined;
      try {
        const message = decode<I>(method.input, bytes);
        const header = (name: string): string | undefined => rpc.header(name);
        request = new RpcRequest(describeResourceRpc(method, message, bytes.length, header, options.registry), {
          isNested: false,
          origin: () => originOf(rpc, node),
          serve: (call) => answer(message, call, rpc),
        });
        await chain(request);
        request.end('ok');
      } catch (error) {
        if (rpc.isCancelled) return request?.end('canceled');
        const reported = reportable(error, log);
        const [{ code, message }, details] = [reported, grpcDetailsOf(reported)];
        request?.end(code, message);
        rpc.fail(RPC_CODES[code], message, details && { [GRPC_DETAILS_KEY]: details.toString('base64') });
      }
    });
  const unary = <I extends DescMessage, O extends DescMessage>(
    method: DescMethod & { input: I; output: O },
    serve: (request: MessageShape<I>, call: Call) => Promise<MessageShape<O>>,
  ): void =>
    handle<I>(method, async (request, call, rpc) => rpc.end(encodeShared(method.output, await serve(request, call))));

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
  handle(method.watchList, async (request, call, rpc) => {
    for await (const event of service.watchList(request, { ...call, signal: rpc.signal }))
      if (!rpc.write(encodeShared(method.watchList.output, event))) await rpc.drained();
    rpc.end();
  });
}

function decode<S extends DescMessage>(schema: S, bytes: Buffer): MessageShape<S> {
  return orInvalid(`the request is not a valid ${schema.name}`, () => decodeMessage(schema, bytes));
}

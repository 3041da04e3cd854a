import type { DescMessage, DescMethod, MessageShape } from '@bufbuild/protobuf';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { describeResourceRpc, RpcRequest } from '../filters/rpc-request.js';
import { pathOf } from '../lib/grpc/calls.js';
import type { GrpcServer } from '../lib/grpc/server.js';
import type { ServerCall } from '../lib/grpc/server-call.js';
import { encodeShared } from '../lib/protobuf/messages.js';
import { reportable } from '../lib/telemetry/logger.js';
import type { Call } from '../resource/access.js';
import { decodeRequest, encodeResponse, unaryOf } from '../resource/service/encoding.js';
import { GRPC_DETAILS_KEY, grpcDetailsOf } from '../resource/service/error-details.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { originOf, type ServiceOptions } from './calls.js';

/** Binds the resource service to a gRPC server. */
export function addResourceService(server: GrpcServer, options: ServiceOptions): void {
  const { service, rpcRelay, chain, node, log } = options;

  const handle = <I extends DescMessage>(
    method: DescMethod & { input: I },
    answer: (request: MessageShape<I>, call: Call, rpc: ServerCall, bytes: Buffer) => Promise<void>,
  ): void =>
    server.handle(pathOf(method), async (rpc, bytes) => {
      let request: RpcRequest | undefined;
      try {
        const message = decodeRequest<I>(method.input, bytes);
        const header = (name: string): string | undefined => rpc.header(name);
        request = new RpcRequest(describeResourceRpc(method, message, bytes.length, header, options.registry), {
          isNested: false,
          origin: () => originOf(rpc, node),
          serve: (call) => answer(message, call, rpc, bytes),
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

  for (const method of Descriptor.methods.filter(({ methodKind }) => methodKind === 'unary')) {
    const serve = unaryOf(service, method);
    handle(method, async (request, call, rpc, bytes) => {
      const answer = rpcRelay
        ? rpcRelay.unary(method, bytes, call)
        : encodeResponse(method, await serve(request, call), call);
      rpc.end(answer instanceof Promise ? await answer : answer);
    });
  }
  const { watchList } = Descriptor.method;
  handle(watchList, async (request, call, rpc, bytes) => {
    const watching = { ...call, signal: rpc.signal };
    for await (const event of rpcRelay?.watchList(bytes, watching) ?? service.watchList(request, watching))
      if (!rpc.write(event instanceof Uint8Array ? event : encodeShared(watchList.output, event))) await rpc.drained();
    rpc.end();
  });
}

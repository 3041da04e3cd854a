import { type DescMessage, type DescMethodUnary, type MessageShape, toBinary } from '@bufbuild/protobuf';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { soonOrInTurns } from '../lib/async/steps.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { decodingInSteps } from '../lib/protobuf/long-lists.js';
import type { Call } from '../resource/access.js';
import { shareOf } from '../resource/queries/request.js';
import type { RpcRelay } from '../resource/service/encoding.js';
import type { ResourceService } from '../resource/service/service.js';

/** The resource service on a client agent. Each call is relayed to a server, with its caller's token. */
export function remoteService(relay: RpcRelay): ResourceService {
  const unary =
    <I extends DescMessage, O extends DescMessage>(method: DescMethodUnary<I, O>) =>
    async (request: MessageShape<I>, call: Call): Promise<MessageShape<O>> => {
      const answer = await relay.unary(method, toBinary(method.input, request), call);
      return await soonOrInTurns(shareOf(call), decodingInSteps(method.output, answer));
    };
  const { method } = Descriptor;
  return {
    read: unary(method.read),
    write: unary(method.write),
    writeStatus: unary(method.writeStatus),
    list: unary(method.list),
    listByOwner: unary(method.listByOwner),
    delete: unary(method.delete),
    mutateAndValidate: unary(method.mutateAndValidate),
    transact: unary(method.transact),
    runCommand: unary(method.runCommand),
    listTypes: unary(method.listTypes),
    patch: unary(method.patch),
    setOwner: unary(method.setOwner),
    recordEvent: unary(method.recordEvent),
    async *watchList(request, call) {
      const { input, output } = method.watchList;
      for await (const event of relay.watchList(toBinary(input, request), call)) yield fromBinary(output, event);
    },
  };
}

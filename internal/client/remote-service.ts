import { buffer } from 'node:stream/consumers';
import { type DescMethod, type Message, toBinary } from '@bufbuild/protobuf';
import { Code, ConnectError, type Interceptor } from '@connectrpc/connect';
import { errorFromJsonBytes } from '@connectrpc/connect/protocol-connect';
import { createConnectTransport } from '@connectrpc/connect-node';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { CONNECT_PREFIX, PLAIN_UNARY_TYPE } from '../gateway/endpoints/connect-requests.js';
import { errorOfStatus } from '../gateway/reply.js';
import { soonOrInTurns } from '../lib/async/steps.js';
import { PraetorError } from '../lib/errors.js';
import { decodingInSteps } from '../lib/protobuf/long-lists.js';
import type { Call } from '../resource/access.js';
import { shareOf } from '../resource/queries/request.js';
import { errorOfRpc, rpcsOver } from '../resource/remote.js';
import type { UnaryRelay } from '../resource/service/encoding.js';
import { isWrite, type ResourceService } from '../resource/service/service.js';
import { forward } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import { addressHeaderOf, headersOf } from './remote-servers.js';

const AUTHORITY = 'http://server';
const FAILURES = [Code.ResourceExhausted, Code.Internal, Code.Unknown];

/** Sends each call by the Connect protocol, as any other request goes to a server: packed, and retried where that is safe. */
export function unaryRelay(link: ServerLink): UnaryRelay {
  return async (method, request, call) => {
    const { status, headers, body, stream } = await forward(link, {
      method: 'POST',
      path: CONNECT_PREFIX + method.name,
      headers: { ...rpcHeadersOf(call), 'content-type': PLAIN_UNARY_TYPE },
      body: request,
      isRead: !isWrite(method),
    });
    const bytes = stream ? await buffer(stream) : typeof body === 'string' ? Buffer.from(body) : body;
    if (status === 200) return bytes;
    // A request that is refused before it reaches the service gets the gateway's plain text.
    if (!headers.includes('application/json')) throw errorOfStatus(status, Buffer.from(bytes).toString());
    throw errorOfRpc(errorFromJsonBytes(bytes, undefined, new ConnectError(`HTTP ${status}`)));
  };
}

/** The resource service on a client agent. Each call is relayed to a server, with its caller's token. */
export function remoteService(link: ServerLink, stopping: AbortSignal): ResourceService {
  const transport = createConnectTransport({
    baseUrl: AUTHORITY,
    httpVersion: '2',
    interceptors: [reporting(link)],
    sessionManager: {
      authority: AUTHORITY,
      async request(method, path, headers) {
        link.options.throttle?.();
        return (await link.connection()).request({ ...headers, ':method': method, ':path': path }, true);
      },
      notifyResponseByteRead() {},
    },
  });
  const rpcs = rpcsOver<Call>(transport, rpcHeadersOf);
  const relay = unaryRelay(link);
  const unary = (method: DescMethod) => async (request: Message, call: Call) =>
    soonOrInTurns(
      shareOf(call),
      decodingInSteps(method.output, await relay(method, toBinary(method.input, request), call)),
    );
  const methods = Descriptor.methods.filter(({ methodKind }) => methodKind === 'unary');
  return {
    ...rpcs,
    ...Object.fromEntries(methods.map((method) => [method.localName, unary(method)])),
    async *watchList(request, call) {
      yield* rpcs.watchList(request, { ...call, signal: AbortSignal.any([call.signal, stopping]) });
      if (!call.signal.aborted) throw new PraetorError('aborted', 'the watch was closed: the agent is stopping');
    },
  };
}

function rpcHeadersOf(call: Call): Record<string, string> {
  return { ...headersOf(call), ...addressHeaderOf(call), 'x-consul-consistency-mode': call.consistency };
}

function reporting({ options: { onOutcome } }: ServerLink): Interceptor {
  return (next) => async (request) => {
    try {
      const response = await next(request);
      onOutcome?.('served');
      return response;
    } catch (error) {
      const { code } = ConnectError.from(error, Code.Unavailable);
      onOutcome?.(code === Code.Unavailable ? 'leaderless' : FAILURES.includes(code) ? 'failed' : 'served');
      throw error;
    }
  };
}

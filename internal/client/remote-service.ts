import { Code, ConnectError, type Interceptor } from '@connectrpc/connect';
import { createConnectTransport } from '@connectrpc/connect-node';
import { PraetorError } from '../lib/errors.js';
import type { Call } from '../resource/access.js';
import { rpcsOver } from '../resource/remote.js';
import type { ResourceService } from '../resource/service/service.js';
import { pauseAfterShedding } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import { addressHeaderOf, headersOf } from './remote-servers.js';

const AUTHORITY = 'http://server';
const FAILURES = [Code.ResourceExhausted, Code.Internal, Code.Unknown];

/** The resource service on a client agent. Each call is relayed to a server, with its caller's token. */
export function remoteService(link: ServerLink, stopping: AbortSignal): ResourceService {
  const transport = createConnectTransport({
    baseUrl: AUTHORITY,
    httpVersion: '2',
    interceptors: [reporting(link), retrying(link.options.holdMs, stopping)],
    sessionManager: {
      authority: AUTHORITY,
      async request(method, path, headers) {
        link.options.throttle?.();
        return (await link.connection()).request({ ...headers, ':method': method, ':path': path }, true);
      },
      notifyResponseByteRead() {},
    },
  });
  const rpcs = rpcsOver<Call>(transport, (call) => ({
    ...headersOf(call),
    ...addressHeaderOf(call),
    'x-consul-consistency-mode': call.consistency,
  }));
  return {
    ...rpcs,
    async *watchList(request, call) {
      yield* rpcs.watchList(request, { ...call, signal: AbortSignal.any([call.signal, stopping]) });
      if (!call.signal.aborted) throw new PraetorError('aborted', 'the watch was closed: the agent is stopping');
    },
  };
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

/** Retries a unary call as long as the server refuses it for overload. */
function retrying(holdMs: number, stopping: AbortSignal): Interceptor {
  return (next) => async (request) => {
    const deadline = performance.now() + holdMs;
    for (let attempt = 1; ; attempt++) {
      try {
        return await next(request);
      } catch (error) {
        const wasShed = error instanceof ConnectError && error.metadata.has('retry-after');
        if (!wasShed || request.stream || stopping.aborted || performance.now() > deadline) throw error;
      }
      await pauseAfterShedding(attempt);
    }
  };
}

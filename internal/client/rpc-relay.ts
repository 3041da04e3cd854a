// Passes the resource service's calls to a server by the Connect protocol. They go as any other request does: packed if
// they are unary, and retried where that is safe.
import { setMaxListeners } from 'node:events';
import { buffer } from 'node:stream/consumers';
import type { DescMethod } from '@bufbuild/protobuf';
import { ConnectError } from '@connectrpc/connect';
import { encodeEnvelope, transformSplitEnvelope } from '@connectrpc/connect/protocol';
import { endStreamFlag, endStreamFromJson, errorFromJsonBytes } from '@connectrpc/connect/protocol-connect';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { CONNECT_PREFIX, PLAIN_UNARY_TYPE } from '../gateway/endpoints/connect-requests.js';
import { errorOfStatus } from '../gateway/reply.js';
import { messageOf, PraetorError } from '../lib/errors.js';
import type { Call } from '../resource/access.js';
import { errorOfRpc } from '../resource/remote.js';
import type { RpcRelay } from '../resource/service/encoding.js';
import { isWrite } from '../resource/service/service.js';
import { type Forwarded, forward, type Relayed } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import { addressHeaderOf, headersOf } from './remote-servers.js';

const STREAM_TYPE = 'application/connect+proto';
const MOST_EVENT_BYTES = 2 ** 30;

export function rpcRelay(link: ServerLink, stopping: AbortSignal): RpcRelay {
  setMaxListeners(0, stopping);
  return {
    async unary(method, request, call) {
      const answer = await forward(link, { ...requestOf(method, PLAIN_UNARY_TYPE, request, call), isShared: true });
      if (answer.status !== 200) throw errorOf(method, answer, bytesOf(answer));
      return bytesOf(answer);
    },
    async *watchList(request, call) {
      const method = Descriptor.method.watchList;
      const left = new AbortController();
      const end = (): void => left.abort();
      for (const signal of [call.signal, stopping]) {
        if (signal.aborted) end();
        signal.addEventListener('abort', end, { signal: left.signal });
      }
      try {
        const answer = await forward(
          link,
          requestOf(method, STREAM_TYPE, encodeEnvelope(0, request), call),
          left.signal,
        );
        if (answer.status !== 200) throw errorOf(method, answer, await buffer(chunksOf(answer)));
        for await (const { flags, data } of transformSplitEnvelope(MOST_EVENT_BYTES)(chunksOf(answer))) {
          if (flags & endStreamFlag) throw errorAtEnd(data);
          yield data;
        }
        throw new Error('its answer was cut short');
      } catch (cause) {
        if (call.signal.aborted) return;
        if (stopping.aborted) throw new PraetorError('aborted', 'the watch was closed: the agent is stopping');
        if (cause instanceof PraetorError) throw cause;
        throw new PraetorError('aborted', `the watch was closed: its server was lost (${messageOf(cause)})`, { cause });
      } finally {
        end();
      }
    },
  };
}

function requestOf(method: DescMethod, type: string, body: Uint8Array, call: Call): Forwarded {
  const headers = {
    ...headersOf(call),
    ...addressHeaderOf(call),
    'x-consul-consistency-mode': call.consistency,
    'content-type': type,
  };
  return { method: 'POST', path: CONNECT_PREFIX + method.name, headers, body, isRead: !isWrite(method) };
}

function bytesOf({ body }: Relayed): Uint8Array {
  return typeof body === 'string' ? Buffer.from(body) : body;
}

async function* chunksOf(answer: Relayed): AsyncGenerator<Uint8Array> {
  yield* answer.stream ?? [bytesOf(answer)];
}

function errorOf({ name }: DescMethod, { status, headers }: Relayed, body: Uint8Array): PraetorError {
  if (headers.includes('application/json'))
    return errorOfRpc(errorFromJsonBytes(body, undefined, new ConnectError(`HTTP ${status}`)));
  // The request was refused before it reached the service. A caller would take `not_found` to be about its resource.
  if (status === 404)
    return new PraetorError('unknown', `the server does not have the RPC ${name}: upgrade the servers`);
  return errorOfStatus(status, Buffer.from(body).toString());
}

function errorAtEnd(endOfStream: Uint8Array): PraetorError {
  const { error } = endStreamFromJson(endOfStream);
  return error ? errorOfRpc(error) : new PraetorError('aborted', 'the watch was closed: its server is stopping');
}

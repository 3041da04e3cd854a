import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent, type RequestOptions } from 'node:https';
import { ConnectError, createClient as createConnectClient, type Transport } from '@connectrpc/connect';
import { createConnectTransport } from '@connectrpc/connect-node';
import { ResourceService } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { PraetorError } from '../lib/errors.js';
import { directAgent } from '../lib/http/direct-agent.js';
import { type Client, clientOver } from './client.js';
import { violationsIn } from './service/error-details.js';
import type { Rpcs } from './service/service.js';
import { errorCodeOf } from './service/status-codes.js';

/** Where a client connects, and as whom. */
export interface ClientOptions {
  /** The URL of an agent's HTTP port, such as "http://127.0.0.1:8500". */
  readonly url: string;
  readonly token?: string | undefined;
}

/** A client for a server in another process. */
export function createClient({ url, token }: ClientOptions): Client {
  return clientOver(remoteRpcs(url, token ? { 'x-consul-token': token } : {}), {});
}

/**
 * The resource service over the Connect protocol. Calls fail with `PraetorError`. `timeoutMs` applies to all calls
 * except watches.
 */
export function remoteRpcs(
  url: string,
  headers: Record<string, string>,
  nodeOptions: RequestOptions = {},
  timeoutMs?: number,
): Rpcs<object> {
  const agent = directAgent(/^https:/i.test(url) ? HttpsAgent : HttpAgent);
  const { unary, stream } = createConnectTransport({
    baseUrl: url,
    httpVersion: '1.1',
    nodeOptions: { agent, ...nodeOptions },
  });
  return rpcsOver(
    { unary: (method, signal, _, ...rest) => unary(method, signal, timeoutMs, ...rest), stream },
    () => headers,
  );
}

export function rpcsOver<Context>(
  transport: Transport,
  headersOf: (context: Context) => Record<string, string>,
): Rpcs<Context> {
  const client = createConnectClient(ResourceService, transport);
  const rethrow = (cause: unknown): never => {
    throw errorOfRpc(cause);
  };
  const unary =
    <I, O>(rpc: (request: I, options: { headers: Record<string, string> }) => Promise<O>) =>
    (request: I, context: Context): Promise<O> =>
      rpc(request, { headers: headersOf(context) }).catch(rethrow);
  return {
    read: unary(client.read),
    write: unary(client.write),
    writeStatus: unary(client.writeStatus),
    list: unary(client.list),
    listByOwner: unary(client.listByOwner),
    delete: unary(client.delete),
    mutateAndValidate: unary(client.mutateAndValidate),
    transact: unary(client.transact),
    runCommand: unary(client.runCommand),
    listTypes: unary(client.listTypes),
    patch: unary(client.patch),
    setOwner: unary(client.setOwner),
    recordEvent: unary(client.recordEvent),
    async *watchList(request, context) {
      const { signal } = context;
      // Connect does not cancel the call when a loop over its stream exits, so this controller does.
      const left = new AbortController();
      try {
        yield* client.watchList(request, {
          headers: headersOf(context),
          signal: AbortSignal.any([signal, left.signal]),
        });
      } catch (error) {
        if (!signal.aborted) rethrow(error);
      } finally {
        left.abort();
      }
    },
  };
}

export function errorOfRpc(cause: unknown): PraetorError {
  if (cause instanceof ConnectError && cause.cause instanceof PraetorError) return cause.cause;
  const { code, rawMessage, details } = ConnectError.from(cause);
  return new PraetorError(errorCodeOf(code), rawMessage, { cause, violations: violationsIn(details) });
}

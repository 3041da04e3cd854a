import { Code, ConnectError, type Transport } from '@connectrpc/connect';
import { createGrpcTransport, Http2SessionManager } from '@connectrpc/connect-node';
import { invalid } from '../lib/errors.js';
import { joinHostPort, splitHostPort } from '../lib/net/address.js';
import { rpcsOver } from '../resource/remote.js';
import type { Rpcs } from '../resource/service/service.js';

const GRPC_PORT = 8502;
/** Idle connections are not pinged: connect-node would ping one that was destroyed, and throw from a timer. */
const PINGS = { pingIntervalMs: 2000, pingTimeoutMs: 3000 };
/** Well above the usual rpc_hold_timeout, within which a server that cannot serve a call returns its own error. */
const CALL_TIMEOUT_MS = 30_000;

/** The agents' gRPC addresses, and the credentials to call them with. */
export interface RemoteOptions {
  /** Each is "host:port". One is used until it fails. The default is the agent on this machine. */
  readonly addresses?: readonly string[] | undefined;
  readonly token?: string | undefined;
  /** For TLS. The texts are in PEM. */
  readonly tls?:
    | { readonly ca?: string; readonly cert?: string; readonly key?: string; readonly servername?: string }
    | undefined;
}

export interface RemoteConnection {
  readonly rpcs: Rpcs<object>;
  close(): void;
}

/** The resource service over gRPC, through one of several agents. */
export function connectRemote({ addresses = ['127.0.0.1'], token, tls }: RemoteOptions): RemoteConnection {
  if (addresses.length === 0) throw invalid('addresses needs at least one');
  const agents = addresses.map((address) => {
    const { host, port } = splitHostPort(address, GRPC_PORT);
    const baseUrl = `${tls ? 'https' : 'http'}://${joinHostPort(host, port)}`;
    const sessionManager = new Http2SessionManager(baseUrl, PINGS, tls);
    return { sessionManager, transport: createGrpcTransport({ baseUrl, sessionManager }) };
  });
  let turn = 0;
  const through = async <T>(use: (transport: Transport) => Promise<T>): Promise<T> => {
    const used = turn;
    try {
      return await use((agents[used % agents.length] as (typeof agents)[number]).transport);
    } catch (error) {
      if (turn === used && isAgentAtFault(error)) turn++;
      throw error;
    }
  };
  const transport: Transport = {
    unary: (method, signal, _, ...rest) => through((each) => each.unary(method, signal, CALL_TIMEOUT_MS, ...rest)),
    stream: (...all) => through((each) => each.stream(...all)),
  };
  return {
    rpcs: rpcsOver(transport, (): Record<string, string> => (token ? { 'x-consul-token': token } : {})),
    close() {
      for (const { sessionManager } of agents) sessionManager.abort();
    },
  };
}

function isAgentAtFault(error: unknown): boolean {
  const { code, cause } = ConnectError.from(error);
  if (code === Code.Unavailable || code === Code.DeadlineExceeded) return true;
  // An error without a cause came from the server, and not from the connection.
  return Boolean(cause) && code !== Code.Canceled;
}

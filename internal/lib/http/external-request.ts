import type { IncomingHttpHeaders } from 'node:http';
import type { ConnectionOptions } from 'node:tls';
import type { Dispatcher } from 'undici';
import { messageOf, systemCodeOf } from '../errors.js';
import { type HttpProxy, proxyFor } from './proxy-environment.js';

export interface ExternalRequest {
  readonly method: string;
  readonly headers?: Readonly<Record<string, string>> | undefined;
  readonly body?: string | Uint8Array | undefined;
  /** For the target. A proxy that is reached over HTTPS is verified by the system's authorities. */
  readonly tls: Pick<ConnectionOptions, 'ca' | 'cert' | 'key' | 'servername' | 'rejectUnauthorized'>;
  readonly signal?: AbortSignal | undefined;
  /** The longest wait for the next bytes from the target or the proxy. */
  readonly silenceMs: number;
  readonly maxAnswerBytes?: number;
  /** Use no proxy, whatever the environment says. */
  readonly isDirect?: boolean;
}

export interface ExternalAnswer {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: string;
}

/**
 * Calls a service outside the cluster over a connection of its own, through the proxy that the environment names for
 * it. It follows no redirect.
 */
export async function requestExternal(url: URL, request: ExternalRequest): Promise<ExternalAnswer> {
  const { method, headers, body, signal } = request;
  const proxy = request.isDirect ? undefined : proxyFor(url);
  const dispatcher = await dispatcherFor(proxy, request);
  // undici does not act on a request's signal until it has a connection, and a proxy can hold that back.
  const abort = (): void => void dispatcher.destroy();
  signal?.addEventListener('abort', abort);
  try {
    signal?.throwIfAborted();
    const path = url.pathname + url.search;
    const answer = await dispatcher.request({ origin: url.origin, path, method, headers, body });
    return { status: answer.statusCode, headers: answer.headers, body: await answer.body.text() };
  } catch (cause) {
    const reason = messageOf(signal?.aborted ? signal.reason : cause) || systemCodeOf(cause) || 'no connection';
    throw new Error(proxy ? `${reason} (through the proxy ${proxy.origin})` : reason, { cause });
  } finally {
    signal?.removeEventListener('abort', abort);
    await dispatcher.destroy();
  }
}

async function dispatcherFor(
  proxy: HttpProxy | undefined,
  { tls, silenceMs, maxAnswerBytes }: ExternalRequest,
): Promise<Dispatcher> {
  const { Agent, buildConnector, Pool, ProxyAgent } = await import('undici');
  const limits = { headersTimeout: silenceMs, bodyTimeout: silenceMs, maxResponseSize: maxAnswerBytes };
  if (!proxy) return new Agent({ ...limits, connect: tls });
  // ProxyAgent does not pass its own limits on to the connections that it makes to the proxy.
  const factory = (origin: string | URL, options: object): Dispatcher => new Pool(origin, { ...options, ...limits });
  const connect = buildConnector({});
  return new ProxyAgent({
    uri: proxy.origin,
    token: proxy.authorization,
    requestTls: tls,
    // Plain HTTP is forwarded and not tunnelled, since proxies commonly allow CONNECT only to port 443.
    proxyTunnel: false,
    factory,
    // ProxyAgent gives even an IP address as the TLS server name, which Node.js objects to. The connector does not.
    clientFactory: (origin) =>
      new Pool(origin, { ...limits, connect: (target, done) => connect({ ...target, servername: undefined }, done) }),
  });
}

import { once } from 'node:events';
import { type IncomingMessage, STATUS_CODES } from 'node:http';
import type { ConnectionOptions } from 'node:tls';

const MAX_REDIRECTS = 10;
const MAX_HEADER_BYTES = 2 ** 20;
const REDIRECTS = [301, 302, 303, 307, 308];
/** These headers are dropped on a redirect to another host. */
const BOUND_TO_HOST = /^(host|authorization|cookie)$/i;

/** A request to a URL that a user chose. */
interface HttpCall {
  readonly url: string;
  readonly method: string;
  /** Sent unless `headers` has the same name. */
  readonly defaultHeaders: Readonly<Record<string, string>>;
  readonly headers: Readonly<Record<string, readonly string[]>>;
  readonly body: string;
  readonly followsRedirects: boolean;
  readonly tls: ConnectionOptions;
}

/** Makes the call on a new connection, and passes the answer's body on as it arrives. */
export async function callUrl(
  first: HttpCall,
  onBody: (chunk: Uint8Array) => void,
  signal: AbortSignal,
): Promise<{ status: number; reason: string }> {
  // As in Go, a URL with a port and no host means this machine.
  let call = { ...first, url: first.url.replace(/^(https?:\/\/)(?=:\d)/i, '$1localhost') };
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const response = await send(call, signal);
    const { statusCode: status = 0, headers } = response;
    if (!(call.followsRedirects && headers.location && REDIRECTS.includes(status))) {
      await new Promise((done) => response.on('data', onBody).once('close', done));
      return { status, reason: STATUS_CODES[status] ?? '' };
    }
    response.destroy();
    call = redirected(call, headers.location, status);
  }
  throw new Error(`it redirected more than ${MAX_REDIRECTS} times`);
}

// node:http, because it can be as lenient as Go is with the answers of hand-written health scripts.
async function send(call: HttpCall, signal: AbortSignal): Promise<IncomingMessage> {
  if (!URL.canParse(call.url) || !/^https?:/i.test(call.url))
    throw new Error('that is not a URL that starts with http:// or https://');
  const { request } = await (/^https/i.test(call.url) ? import('node:https') : import('node:http'));
  const sent = request(call.url, {
    method: call.method,
    headers: call.defaultHeaders,
    agent: false,
    insecureHTTPParser: true,
    maxHeaderSize: MAX_HEADER_BYTES,
    ...call.tls,
    signal,
  }).on('error', () => {});
  try {
    for (const [name, texts] of Object.entries(call.headers)) {
      // Node.js sends one byte for each character.
      const values = texts.map((text) => Buffer.from(text).toString('latin1'));
      sent.setHeader(name, values.length > 1 ? values : (values[0] ?? ''));
    }
    if (call.body) sent.setHeader('Content-Length', Buffer.byteLength(call.body));
    const [response] = await once(sent.end(Buffer.from(call.body)), 'response', { signal });
    return response.on('error', () => {});
  } catch (error) {
    sent.destroy();
    throw error;
  }
}

function redirected(call: HttpCall, location: string, status: number): HttpCall {
  const url = new URL(location, call.url);
  const isSameHost = url.host === new URL(call.url).host;
  const headers = Object.entries(call.headers).filter(([name]) => isSameHost || !BOUND_TO_HOST.test(name));
  const asGet = status < 307 && call.method !== 'HEAD' && { method: 'GET', body: '' };
  return { ...call, ...asGet, url: url.href, headers: Object.fromEntries(headers) };
}

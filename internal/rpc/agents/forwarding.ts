// Sends one HTTP request from a client agent to a server, and retries it on another server where that is safe.

import { type ClientHttp2Stream, constants } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { LRUCache } from 'lru-cache';
import { ACCESS_INDEX_HEADER } from '../../gateway/answer-headers.js';
import { BACKGROUND_HEADER } from '../../gateway/common-params.js';
import { isPlainUnary } from '../../gateway/endpoints/connect-requests.js';
import type { Encoded } from '../../gateway/response.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { RequestRefused } from './packed/client.js';
import { type Received, receive } from './received.js';
import type { ServerLink } from './server-link.js';

const PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;
const ACCESS_INDEX = titleCase(ACCESS_INDEX_HEADER);
/** The agent itself sets these. */
const OWN_HEADERS = new Set(['Content-Length', 'Date', 'X-Cache', 'Age', ACCESS_INDEX]);
const shownNames = new LRUCache<string, string>({ max: 256, memoMethod: (name) => titleCase(name.toLowerCase()) });

export interface Forwarded {
  readonly method: string;
  /** The path with its query string. */
  readonly path: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: Uint8Array;
  /** It changes nothing, so it may be sent again. By default, that is true of GET and HEAD. */
  readonly isRead?: boolean;
  /** A parked query is not retried. It throws `Interrupted` instead. */
  readonly isParked?: boolean;
  /** Several callers will get the answer. So it is read to its end, even if the server sends it with no length. */
  readonly isShared?: boolean;
  /** The agent's own limit on its requests does not count it. */
  readonly isExempt?: boolean;
}

export interface Relayed extends Encoded {
  readonly body: Uint8Array | string;
  /** Its X-Consul-Index, or 0. */
  readonly index: number;
  readonly accessIndex: number;
  /** Its route takes ?cached. */
  readonly isCacheable: boolean;
  readonly isFiltered: boolean;
  readonly isLeaderless: boolean;
  /** The server refused the request for overload, and it had no effect. */
  readonly isShed: boolean;
}

/**
 * A parked query has lost its server. The next server may have a different state, in which the query's index means
 * nothing.
 */
export class Interrupted extends Error {}

/** Creating a signal is slow, and a packed request needs none. So a caller may give a function that creates it on demand. */
type Cancellation = AbortSignal | (() => AbortSignal) | undefined;

function signalOf(cancellation: Cancellation): AbortSignal | undefined {
  return typeof cancellation === 'function' ? cancellation() : cancellation;
}

export async function forward(link: ServerLink, request: Forwarded, cancellation?: Cancellation): Promise<Relayed> {
  const { throttle, onOutcome } = link.options;
  if (!request.headers[BACKGROUND_HEADER] && !request.isExempt) throttle?.();
  try {
    const answer = await sendWithRetries(link, request, cancellation);
    const { status, isShed } = answer;
    onOutcome?.(status === 503 && !isShed ? 'leaderless' : status >= 500 || isShed ? 'failed' : 'served');
    return answer;
  } catch (error) {
    onOutcome?.(signalOf(cancellation)?.aborted ? 'served' : 'leaderless');
    throw error;
  }
}

async function sendWithRetries(link: ServerLink, request: Forwarded, cancellation: Cancellation): Promise<Relayed> {
  let signal = typeof cancellation === 'function' ? undefined : cancellation;
  const { method, path, headers, body, isParked, isRead = method === 'GET' || method === 'HEAD' } = request;
  const length = body?.length ? { 'content-length': body.length } : undefined;
  // For a parked query, the time allowed for retries starts when its server fails.
  let deadline: number | undefined;
  const hasTimeLeft = (): boolean => {
    deadline ??= performance.now() + link.options.holdMs;
    return performance.now() < deadline && !signal?.aborted;
  };
  for (let attempt = 1; ; attempt++) {
    if (attempt > 1 || !link.isConnected) signal ??= signalOf(cancellation);
    const connection = await link.connection(deadline, signal);
    const { packed } = connection;
    const isPacked = isPackable(request) && packed.takes(path, headers, body);
    if (!isPacked) signal ??= signalOf(cancellation);
    let stream: ClientHttp2Stream | undefined;
    try {
      signal?.throwIfAborted();
      if (!isPacked)
        stream = connection.request({ ...headers, ...length, ':method': method, ':path': path }, length !== undefined);
      const received = await (stream
        ? exchange(stream, request, signal)
        : packed.send(method, path, headers, body, signal));
      const answer = relayedOf(
        request.isShared && received.stream
          ? { ...received, body: await buffer(received.stream), stream: undefined }
          : received,
      );
      if (answer.isShed) {
        if (answer.status === 429) link.reportUnready(connection);
        // A server does not retry a request that another server refused. During a flood, the retries would fill its
        // own backlog.
        if (link.options.isOfServer || !hasTimeLeft()) return answer;
        await pauseAfterShedding(attempt, signal);
        continue;
      }
      const isAdrift = answer.status === 503 || answer.isLeaderless;
      const hasMovedOn = isAdrift && link.reportUnready(connection);
      const triesAnother = hasMovedOn && answer.status === 503 && isRead && hasTimeLeft();
      if (!triesAnother) return answer;
    } catch (cause) {
      if (signal?.aborted) throw new PraetorError('canceled', 'the request was given up', { cause });
      const wasRefused = cause instanceof RequestRefused || stream?.rstCode === constants.NGHTTP2_REFUSED_STREAM;
      const wasTaken = (isPacked || stream !== undefined) && !wasRefused;
      if (wasRefused) link.reportUnready(connection);
      const lost = `the server ${connection.server.name} did not answer (${messageOf(cause)})`;
      if (wasTaken && !isRead)
        throw new PraetorError('unavailable', `${lost}: the write may or may not have been applied`);
      if (!hasTimeLeft()) throw new PraetorError('unavailable', lost, { cause });
      await sleep(systemClock, PAUSE_MS, signal ?? new AbortController().signal);
    }
    if (isParked) throw new Interrupted();
  }
}

function pauseAfterShedding(attempt: number, signal: AbortSignal = new AbortController().signal): Promise<void> {
  return sleep(systemClock, Math.min(LONGEST_PAUSE_MS, PAUSE_MS * 2 ** attempt) * (1 - Math.random() / 2), signal);
}

function exchange(stream: ClientHttp2Stream, { method, body }: Forwarded, signal?: AbortSignal): Promise<Received> {
  if (body?.length) stream.end(body);
  return receive(stream, 'response', signal, method === 'HEAD');
}

/** A stream or a snapshot has a long body, which needs flow control. */
function isPackable({ method, path, headers }: Forwarded): boolean {
  if (!/^\/(v1|api|praetor)\//.test(path)) return isPlainUnary(method, path, headers);
  return method !== 'HEAD' && !/^\/v1\/snapshot|[?&]stream\b/.test(path);
}

function relayedOf({ status, headers: received, body, stream }: Received): Relayed {
  const headers: string[] = [];
  const answer = {
    status,
    headers,
    body,
    bytes: body.length,
    stream,
    compressed: {},
    index: 0,
    accessIndex: 0,
    isCacheable: false,
    isFiltered: false,
    isLeaderless: false,
    isShed: false,
  };
  for (let i = 0; i < received.length; i += 2) {
    const name = shownNames.memo(received[i] ?? '');
    const value = received[i + 1] ?? '';
    if (name === 'X-Consul-Index') answer.index = Number(value);
    else if (name === 'X-Consul-Knownleader') answer.isLeaderless = value === 'false';
    else if (name === 'X-Consul-Results-Filtered-By-Acls') answer.isFiltered = true;
    else if (name === 'X-Cache') answer.isCacheable = true;
    else if (name === 'Retry-After') answer.isShed = true;
    else if (name === ACCESS_INDEX) answer.accessIndex = Number(value);
    if (!OWN_HEADERS.has(name)) headers.push(name, value);
  }
  return answer;
}

export function titleCase(name: string): string {
  return name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
}

// Sends one HTTP request from a client agent to a server, and retries it on another server where that is safe.

import { once } from 'node:events';
import { type ClientHttp2Stream, constants, type IncomingHttpHeaders } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { ACCESS_INDEX_HEADER } from '../../gateway/answer-headers.js';
import { BACKGROUND_HEADER } from '../../gateway/common-params.js';
import type { Encoded } from '../../gateway/response.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import type { ServerLink } from './server-link.js';

const PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;
/** The agent itself sets these. */
const OWN_HEADERS = new Set([':status', 'content-length', 'date', 'x-cache', 'age', ACCESS_INDEX_HEADER]);

export interface Forwarded {
  readonly method: string;
  /** The path with its query string. */
  readonly path: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: Uint8Array;
  /** A parked query is not retried. It throws `Interrupted` instead. */
  readonly isParked?: boolean;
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

export async function forward(link: ServerLink, request: Forwarded, signal?: AbortSignal): Promise<Relayed> {
  const { throttle, onOutcome } = link.options;
  if (!request.headers[BACKGROUND_HEADER] && !request.isExempt) throttle?.();
  try {
    const answer = await sendWithRetries(link, request, signal);
    const { status, isShed } = answer;
    onOutcome?.(status === 503 && !isShed ? 'leaderless' : status >= 500 || isShed ? 'failed' : 'served');
    return answer;
  } catch (error) {
    onOutcome?.(signal?.aborted ? 'served' : 'leaderless');
    throw error;
  }
}

async function sendWithRetries(link: ServerLink, request: Forwarded, signal?: AbortSignal): Promise<Relayed> {
  const { method, path, headers, body, isParked } = request;
  const isRead = method === 'GET' || method === 'HEAD';
  const length = body?.length ? { 'content-length': body.length } : undefined;
  // For a parked query, the time allowed for retries starts when its server fails.
  let deadline: number | undefined;
  const hasTimeLeft = (): boolean => {
    deadline ??= performance.now() + link.options.holdMs;
    return performance.now() < deadline && !signal?.aborted;
  };
  for (let attempt = 1; ; attempt++) {
    const connection = await link.connection(deadline, signal);
    let stream: ClientHttp2Stream | undefined;
    try {
      signal?.throwIfAborted();
      stream = connection.request({ ...headers, ...length, ':method': method, ':path': path }, length !== undefined);
      const answer = await exchange(stream, length && body, method === 'HEAD', signal);
      if (answer.isShed) {
        if (answer.status === 429) link.reportUnready(connection);
        // A server does not retry a request that another datacenter refused. During a flood, the retries would fill its
        // own backlog.
        if (link.options.isRemoteDatacenter || !hasTimeLeft()) return answer;
        await pauseAfterShedding(attempt, signal);
        continue;
      }
      const isAdrift = answer.status === 503 || answer.isLeaderless;
      const hasMovedOn = isAdrift && link.reportUnready(connection);
      const triesAnother = hasMovedOn && answer.status === 503 && isRead && hasTimeLeft();
      if (!triesAnother) return answer;
    } catch (cause) {
      if (signal?.aborted) throw new PraetorError('canceled', 'the request was given up', { cause });
      const wasTaken = stream !== undefined && stream.rstCode !== constants.NGHTTP2_REFUSED_STREAM;
      if (stream && !wasTaken) link.reportUnready(connection);
      const lost = `the server ${connection.server.name} did not answer (${messageOf(cause)})`;
      if (wasTaken && !isRead)
        throw new PraetorError('unavailable', `${lost}: the write may or may not have been applied`);
      if (!hasTimeLeft()) throw new PraetorError('unavailable', lost, { cause });
      await sleep(systemClock, PAUSE_MS, signal ?? new AbortController().signal);
    }
    if (isParked) throw new Interrupted();
  }
}

export function pauseAfterShedding(attempt: number, signal: AbortSignal = new AbortController().signal): Promise<void> {
  return sleep(systemClock, Math.min(LONGEST_PAUSE_MS, PAUSE_MS * 2 ** attempt) * (1 - Math.random() / 2), signal);
}

async function exchange(
  stream: ClientHttp2Stream,
  body: Uint8Array | undefined,
  isHead: boolean,
  signal?: AbortSignal,
): Promise<Relayed> {
  const cancel = (): void => stream.close(constants.NGHTTP2_CANCEL);
  signal?.addEventListener('abort', cancel);
  stream.on('error', () => {}).once('close', () => signal?.removeEventListener('abort', cancel));
  if (body) stream.end(body);
  const closed = once(stream, 'close').then(() => Promise.reject(new Error('the connection was lost')));
  const [received] = (await Promise.race([once(stream, 'response'), closed])) as [IncomingHttpHeaders];
  const status = Number(received[':status']);
  const isWhole = received['content-length'] !== undefined || status === 204;
  const content = isWhole ? await buffer(stream) : Buffer.alloc(0);
  if (!isHead && content.length !== Number(received['content-length'] ?? 0))
    throw new Error('its answer was cut short');
  return {
    status,
    headers: Object.entries(received).flatMap(([name, value]) =>
      OWN_HEADERS.has(name) ? [] : [titleCase(name), String(value)],
    ),
    body: content,
    bytes: content.length,
    stream: isWhole ? undefined : completeStream(stream),
    compressed: {},
    index: Number(received['x-consul-index'] ?? 0),
    isLeaderless: received['x-consul-knownleader'] === 'false',
    isShed: received['retry-after'] !== undefined,
    accessIndex: Number(received[ACCESS_INDEX_HEADER] ?? 0),
    isCacheable: received['x-cache'] !== undefined,
    isFiltered: received['x-consul-results-filtered-by-acls'] !== undefined,
  };
}

/**
 * A stream that is reset ends like any other, so this checks that it is complete. Otherwise half a snapshot would look
 * whole.
 */
async function* completeStream(stream: ClientHttp2Stream): AsyncGenerator<Uint8Array> {
  yield* stream;
  if (stream.rstCode) throw new Error('the answer was cut short');
}

export function titleCase(name: string): string {
  return name.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
}

// A browser opens only six connections to a host, so the console's windows share one, on which the agent runs their
// queries for them. Each query is an ordinary request: it passes all filters, with its own token and the browser's address.
import { createHash } from 'node:crypto';
import { once, setMaxListeners } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { PassThrough } from 'node:stream';
import { defineCoreRoute } from '../gateway/core-route.js';
import type { Route } from '../gateway/route.js';
import { Serial } from '../lib/async/serial.js';
import { invalid, messageOf } from '../lib/errors.js';
import type { HttpApi } from '../lib/http/http-api.js';
import { converted, shape } from '../lib/json/shape.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import {
  HEARTBEAT_MS,
  type Heartbeat,
  MOST_QUERIES,
  STREAM_PATH,
  type StreamAnswer,
  type StreamLine,
  type StreamQuery,
} from './protocol.js';
import { type ConsoleConfig, isServedAt, NOT_SERVED } from './route.js';

const POLL_MS = 2000;
/** However fast the data changes, it is sent no more often than this, and an answer of a megabyte once a second. */
const [PACE_MS, PACE_MS_PER_BYTE] = [200, 0.001];
const MOST_BYTES = 64 * 2 ** 20;

const { string, boolean, list, object } = shape;
const queriesShape = converted(
  list(object({ path: string, token: string, polls: boolean, digest: string })),
  (queries) => {
    if (queries.length > MOST_QUERIES) throw invalid(`a stream has at most ${MOST_QUERIES} queries`);
    if (queries.some(({ path, token }) => !/^\/[!-~]*$/.test(path) || !/^[ -~]*$/.test(token)))
      throw invalid('a path and a token are printable ASCII');
    return queries;
  },
);

export interface StreamDependencies {
  readonly config: ConsoleConfig;
  readonly facts: Omit<Heartbeat, 'hasLeader'>;
  hasLeader(): boolean | Promise<boolean>;
  /** Calls this agent's routes, as if from that address. */
  clientFor(token: string, address: string): HttpApi;
}

export function streamRoute(deps: StreamDependencies): Route {
  return defineCoreRoute({
    method: 'POST',
    path: STREAM_PATH,
    summary: 'For the console: many live queries on one connection',
    onlyReads: true,
    handle(request) {
      if (!isServedAt(deps.config, request.localAddress)) return NOT_SERVED;
      const { signal, caller, origin } = request;
      const queries = request.json(queriesShape);
      const lines = new Lines(signal);
      void beat(deps, lines, signal);
      // A proxy in front of the agent may have added a token.
      for (const [position, query] of queries.entries())
        void follow(deps.clientFor(query.token || caller.token, origin.address), query, position, lines, signal);
      const headers = {
        'Content-Type': 'application/x-ndjson',
        'Cache-Control': 'no-store',
        'X-Accel-Buffering': 'no',
      };
      return { headers, stream: lines.stream };
    },
  });
}

/** The response. It reads one answer at a time, and none while the browser is behind. */
class Lines {
  readonly stream = new PassThrough();
  readonly #serial = new Serial();

  constructor(private readonly signal: AbortSignal) {
    setMaxListeners(0, signal);
    signal.addEventListener('abort', () => this.stream.end());
  }

  write(line: StreamLine): void {
    if (this.stream.writable) this.stream.write(`${JSON.stringify(line)}\n`);
  }

  inTurn<T>(task: () => Promise<T>): Promise<T> {
    return this.#serial.run(async () => {
      if (this.stream.writableNeedDrain) await once(this.stream, 'drain', { signal: this.signal });
      return await task();
    });
  }
}

async function beat({ facts, hasLeader }: StreamDependencies, lines: Lines, signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    if (!lines.stream.writableNeedDrain) lines.write({ heartbeat: { ...facts, hasLeader: await hasLeader() } });
    await sleep(systemClock, HEARTBEAT_MS, signal);
  }
}

async function follow(
  api: HttpApi,
  query: StreamQuery,
  position: number,
  lines: Lines,
  signal: AbortSignal,
): Promise<void> {
  let [{ digest }, index] = [query, ''];
  const send = (answer: StreamAnswer): number => {
    if (answer.digest !== digest) lines.write({ query: position, answer });
    digest = answer.digest;
    return answer.body.length;
  };
  while (!signal.aborted) {
    let bytes = 0;
    try {
      const target = index ? `${query.path}${query.path.includes('?') ? '&' : '?'}index=${index}` : query.path;
      const response = await api.send('GET', target, undefined, signal);
      response.on('error', () => {});
      index = query.polls ? '' : String(response.headers['x-consul-index'] ?? '');
      bytes = await lines.inTurn(async () => send(await answerOf(response)));
    } catch (error) {
      index = '';
      send({ status: 502, body: messageOf(error), isFiltered: false, digest: messageOf(error) });
    }
    await sleep(systemClock, Math.max(index ? PACE_MS : POLL_MS, bytes * PACE_MS_PER_BYTE), signal);
  }
}

async function answerOf(response: IncomingMessage): Promise<StreamAnswer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response) {
    bytes += chunk.length;
    if (bytes > MOST_BYTES) throw new Error('The answer is too large for the console. Use the CLI.');
    chunks.push(chunk);
  }
  const [status, body] = [response.statusCode ?? 502, Buffer.concat(chunks)];
  const isFiltered = response.headers['x-consul-results-filtered-by-acls'] === 'true';
  const digest = createHash('sha256').update(`${status} ${isFiltered} `).update(body).digest('base64url').slice(0, 22);
  return { status, body: body.toString(), isFiltered, digest };
}

// Calls the Kubernetes API. The library's generated clients neither page a list nor wait when they are throttled.
import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';
import { messageOf, PraetorError, shortened } from '../errors.js';
import { type Json, parseJson, stringifyJson } from '../json/exact.js';
import { lenient, shape } from '../json/shape.js';
import { sleep, systemClock } from '../time/clock.js';
import type { ClusterAccess } from './kubeconfig.js';

const PAGE_SIZE = 500;
const SILENCE_MS = 30_000;
/** The server ends a watch after this long, so one that is silent for longer has lost its connection. */
const WATCH_SECONDS = 60;
const THROTTLED_TRIES = 10;
const LONGEST_THROTTLE_MS = 30_000;

const asIs = (value: Json | undefined): Json => value ?? null;
const statusShape = lenient({ code: shape.integer, message: shape.string });
const pageShape = lenient({
  metadata: lenient({ resourceVersion: shape.string, continue: shape.string }),
  items: shape.list(asIs),
});
const eventShape = lenient({ type: shape.string, object: asIs });

export type Query = Readonly<Record<string, string | undefined>>;

interface Call {
  readonly query?: Query;
  readonly body?: Json;
  readonly silenceMs?: number;
}

/** An answer with an error status. */
export class KubernetesError extends PraetorError {
  constructor(
    readonly status: number,
    reason: string,
  ) {
    super('unknown', `Kubernetes answered ${status}: ${shortened(reason, 1000)}`);
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof KubernetesError && statuses.includes(error.status);
}

/** Its calls end when the signal aborts. A PATCH is a JSON merge patch. */
export class KubernetesApi {
  constructor(
    private readonly cluster: ClusterAccess,
    private readonly signal: AbortSignal,
  ) {}

  /** The same cluster, with another lifetime. */
  until(signal: AbortSignal): KubernetesApi {
    return new KubernetesApi(this.cluster, signal);
  }

  async call(method: string, path: string, call: Call = {}): Promise<Json> {
    return parseJson(await text(await this.#send(method, path, call)), "Kubernetes' answer");
  }

  /** Resolves to undefined if there is no such object. */
  async get(path: string): Promise<Json | undefined> {
    return await this.call('GET', path).catch((error: unknown) => {
      if (!hasStatus(error, 404)) throw error;
      return undefined;
    });
  }

  /** Reads all pages, which are of one version. Each item is converted at once, so that no page is kept. */
  async list<T>(path: string, query: Query, convert: (item: Json) => T): Promise<{ items: T[]; version: string }> {
    const items: T[] = [];
    for (let next = ''; ; ) {
      const paging = { limit: String(PAGE_SIZE), continue: next };
      const { metadata, items: page } = pageShape(
        await this.call('GET', path, { query: { ...query, ...paging } }),
        path,
      );
      items.push(...page.map(convert));
      next = metadata.continue;
      if (!next) return { items, version: metadata.resourceVersion };
    }
  }

  /** The changes after a version. It ends normally after a minute, and fails with 410 if the version is too old. */
  async *watch(path: string, query: Query, version: string): AsyncGenerator<{ type: string; object: Json }> {
    const watching = { watch: 'true', allowWatchBookmarks: 'true', timeoutSeconds: String(WATCH_SECONDS) };
    const response = await this.#send('GET', path, {
      query: { ...query, ...watching, resourceVersion: version },
      silenceMs: 1000 * WATCH_SECONDS + SILENCE_MS,
    });
    let rest = '';
    for await (const chunk of response.setEncoding('utf8')) {
      const lines = `${rest}${chunk}`.split('\n');
      rest = lines.pop() ?? '';
      for (const line of lines) {
        const event = eventShape(parseJson(line, "Kubernetes' answer"), path);
        if (event.type !== 'ERROR') yield event;
        else {
          const { code, message } = statusShape(event.object, path);
          throw new KubernetesError(code, message);
        }
      }
    }
  }

  async #send(method: string, path: string, call: Call): Promise<IncomingMessage> {
    for (let tries = 1; ; tries++) {
      const response = await this.#attempt(method, path, call);
      const status = response.statusCode ?? 500;
      if (status < 300) return response;
      const reason = reasonIn(await text(response));
      if (status !== 429 || tries === THROTTLED_TRIES) throw new KubernetesError(status, reason);
      const waitMs = 1000 * Number(response.headers['retry-after']) || 1000;
      await sleep(systemClock, Math.min(waitMs, LONGEST_THROTTLE_MS), this.signal);
    }
  }

  async #attempt(method: string, path: string, { query = {}, body, silenceMs }: Call): Promise<IncomingMessage> {
    const { server } = this.cluster;
    const search = new URLSearchParams(Object.entries(query).filter((pair): pair is [string, string] => !!pair[1]));
    try {
      const options = await this.cluster.requestOptions();
      const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
      const payload = body === undefined ? '' : stringifyJson(body);
      // Node.js gives the body of a DELETE no length by itself, and the server would then ignore its preconditions.
      const headers = {
        ...options.headers,
        'Content-Length': Buffer.byteLength(payload),
        Accept: 'application/json',
        'Content-Type': type,
        'User-Agent': 'praetor',
      };
      const request = server.startsWith('https:') ? httpsRequest : httpRequest;
      const timeout = silenceMs ?? SILENCE_MS;
      const sent = request(`${server}${path}?${search}`, { ...options, method, headers, timeout, signal: this.signal });
      sent.on('error', () => {}).on('timeout', () => sent.destroy(new Error('it did not answer in time')));
      const [response] = await once(sent.end(payload), 'response');
      return response;
    } catch (cause) {
      throw new PraetorError('unavailable', `cannot reach Kubernetes at ${server}: ${messageOf(cause)}`, { cause });
    }
  }
}

/** A proxy's error, unlike the API server's, is no Status object. */
function reasonIn(body: string): string {
  try {
    return statusShape(JSON.parse(body), '').message || body;
  } catch {
    return body.trim();
  }
}

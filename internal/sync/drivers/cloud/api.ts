import { type ErrorCode, messageOf, PraetorError, quote } from '../../../lib/errors.js';
import { type ExternalAnswer, type ExternalRequest, requestExternal } from '../../../lib/http/external-request.js';
import { type JsonObject, parseJson } from '../../../lib/json/exact.js';
import { lenient, type Shape, shape } from '../../../lib/json/shape.js';
import { type Clock, sleep } from '../../../lib/time/clock.js';

const MEDIA_TYPE = 'application/vnd.api+json';
const SILENCE_MS = 30_000;
const ATTEMPTS = 10;
const LONGEST_PAUSE_MS = 60_000;
const PAGE_SIZE = '100';

const REFUSALS: Readonly<Record<number, readonly [ErrorCode, advice?: string]>> = {
  401: ['unauthenticated', "Check the driver's token, which may have expired"],
  403: ['permission_denied', "The driver's token must be that of a team that may manage workspaces"],
  404: ['not_found', "Check the driver's organization, and that its token is of a team that may manage workspaces"],
  409: ['aborted'],
  429: ['resource_exhausted', 'Give the tasks longer buffer periods'],
};

const problems = lenient({ errors: shape.list(lenient({ title: shape.string, detail: shape.string })) });
const paging = lenient({ pagination: lenient({ 'next-page': shape.integer }) });

/** Where Terraform Cloud is, and how time passes there. */
export interface Site {
  readonly url: string;
  readonly tls: ExternalRequest['tls'];
  readonly clock: Clock;
}

type RequestOptions = Pick<ExternalRequest, 'method' | 'headers'>;

/** A client of Terraform Cloud's JSON:API, for one run of a task. Paths are relative to /api/v2/. */
export class CloudApi {
  constructor(
    readonly site: Site,
    private readonly token: string,
    readonly signal: AbortSignal,
  ) {}

  withSignal(signal: AbortSignal): CloudApi {
    return new CloudApi(this.site, this.token, signal);
  }

  async read<T>(path: string, item: Shape<T>): Promise<T> {
    return (await this.#document('GET', path, lenient({ data: item }))).data;
  }

  async create<T>(path: string, data: JsonObject, item: Shape<T>): Promise<T> {
    return (await this.#document('POST', path, lenient({ data: item }), { data })).data;
  }

  async *list<T>(path: string, item: Shape<T>, filters: Readonly<Record<string, string>> = {}): AsyncIterable<T> {
    const page = lenient({ data: shape.list(item), meta: paging });
    for (let number = 1; number > 0; ) {
      const query = new URLSearchParams({ ...filters, 'page[number]': String(number), 'page[size]': PAGE_SIZE });
      const { data, meta } = await this.#document('GET', `${path}?${query}`, page);
      yield* data;
      number = meta.pagination['next-page'];
    }
  }

  /** Resolves to the text of the answer. */
  call(method: string, path: string, document?: JsonObject): Promise<string> {
    const headers = { Authorization: `Bearer ${this.token}`, Accept: MEDIA_TYPE, 'Content-Type': MEDIA_TYPE };
    const url = new URL(`/api/v2/${path}`, this.site.url);
    const what = `${method} ${url.pathname}`;
    return this.#exchange(what, url, { method, headers }, document && JSON.stringify(document));
  }

  /** The URL of an upload or a log is its own credential: so it gets no token, and no error shows it. */
  async upload(url: string, archive: Uint8Array): Promise<void> {
    const headers = { 'Content-Type': 'application/octet-stream' };
    await this.#exchange(
      'the upload of the configuration',
      new URL(url, this.site.url),
      { method: 'PUT', headers },
      archive,
    );
  }

  download(url: string): Promise<string> {
    return this.#exchange('the request for the log', new URL(url, this.site.url), { method: 'GET' });
  }

  /** The pauses grow with the attempt. It rejects once the signal has aborted. */
  async pause(attempt: number, ms = Math.min(100 * 2 ** attempt, 3000)): Promise<void> {
    await sleep(this.site.clock, ms, this.signal);
    this.signal.throwIfAborted();
  }

  async #document<T>(method: string, path: string, decode: Shape<T>, sent?: JsonObject): Promise<T> {
    const body = await this.call(method, path, sent);
    try {
      return decode(parseJson(body, 'the answer'), 'the answer');
    } catch (cause) {
      const message = `${this.site.url} does not answer as Terraform Cloud does, so check the driver's hostname`;
      throw new PraetorError('unknown', `${message}: ${messageOf(cause)}`, { cause });
    }
  }

  async #exchange(what: string, url: URL, options: RequestOptions, body?: string | Uint8Array): Promise<string> {
    for (let attempt = 1; ; attempt++) {
      this.signal.throwIfAborted();
      const answer = await this.#send(url, options, body);
      if (answer.status < 300) return answer.body;
      if (answer.status !== 429 || attempt === ATTEMPTS)
        throw refusal(what, answer, url.pathname.startsWith('/api/v2/'));
      const seconds = Number(answer.headers['retry-after'] ?? answer.headers['x-ratelimit-reset']);
      // Jitter keeps tasks that were rate-limited together from retrying together.
      const ms = (seconds > 0 ? seconds * 1000 : 100 * 2 ** attempt) * (1 + Math.random() / 4);
      await this.pause(attempt, Math.min(ms, LONGEST_PAUSE_MS));
    }
  }

  // Not through HttpApi, which keeps no header of a refusal and would encode a signed URL anew.
  async #send(url: URL, options: RequestOptions, body: string | Uint8Array | undefined): Promise<ExternalAnswer> {
    const { ca, rejectUnauthorized } = this.site.tls;
    const tls = url.origin === this.site.url ? this.site.tls : { ca, rejectUnauthorized };
    // A POST is never aborted, because that could leave a run behind whose ID is unknown.
    const signal = options.method === 'POST' ? undefined : this.signal;
    try {
      return await requestExternal(url, { ...options, body, tls, signal, silenceMs: SILENCE_MS });
    } catch (cause) {
      this.signal.throwIfAborted();
      const message = `cannot reach Terraform Cloud at ${url.origin}: ${messageOf(cause)}`;
      throw new PraetorError('unavailable', `${message}. Check the driver's hostname and tls`, { cause });
    }
  }
}

/** For `catch`: an error with that code gives nothing. */
export function tolerate(code: ErrorCode): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof PraetorError && error.code === code) return undefined;
    throw error;
  };
}

function refusal(what: string, { status, body }: ExternalAnswer, isOfApi: boolean): PraetorError {
  const [code, advice] = (isOfApi && REFUSALS[status]) || [status >= 500 ? 'unavailable' : 'unknown'];
  const reason = isOfApi ? ` (${reasonIn(body)})` : '';
  return new PraetorError(code, `Terraform Cloud answered ${status} to ${what}${reason}${advice ? `. ${advice}` : ''}`);
}

function reasonIn(body: string): string {
  try {
    const { errors } = problems(parseJson(body, ''), '');
    return errors.map(({ title, detail }) => detail || title).join('; ') || quote(body);
  } catch {
    return quote(body);
  }
}

import type { IncomingMessage } from 'node:http';
import type { RequestOptions } from 'node:https';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { PraetorError } from '../errors.js';
import { type Json, parseJson } from '../json/exact.js';
import { directAgent } from './direct-agent.js';

/** How to reach an agent's HTTP port. */
export interface Endpoint {
  /** With no slash at its end. It may have a path, for an agent behind a proxy. */
  readonly url: string;
  readonly headers: Record<string, string>;
  readonly options: RequestOptions;
  /** Builds the error for a failure to connect. */
  explain?(cause: unknown): Error;
  /** If there are several servers, it takes the place of `url`. */
  readonly choose?: ChooseUrl;
  /** A request fails if its connection is silent for this long. */
  readonly silenceMs?: number;
}

/** What became of one attempt at a request. */
export type Attempt =
  | { readonly response: IncomingMessage }
  | { readonly cause: unknown; readonly isUnsent: boolean; readonly wasCanceled: boolean };

export type ChooseUrl = (send: (url: string) => Promise<Attempt>, mayRepeat: boolean) => Promise<Attempt>;

const CONNECT_TIMEOUT_MS = 2000;

/** A value of true gives a parameter with no value. False and undefined give none, and a list one for each item. */
export type QueryParams = Readonly<Record<string, string | bigint | boolean | readonly string[] | undefined>>;

export interface Answered {
  /** Undefined if the answer is empty. */
  readonly json: Json | undefined;
  /** Its X-Consul-Index, or 0. */
  readonly index: bigint;
  /** The ACLs have left something out. */
  readonly isFiltered?: boolean;
}

type Body = Uint8Array | string | Readable;

/** An answer with an error status. */
export class HttpStatusError extends PraetorError {
  constructor(
    readonly status: number | undefined,
    readonly text: string,
  ) {
    super('unknown', `Unexpected response code: ${status} (${text})`);
  }
}

/** Calls an agent's /v1 routes. It uses node:http, which starts quickly and sends a path exactly as it is given. */
export class HttpApi {
  constructor(
    private readonly endpoint: Endpoint,
    private readonly common: QueryParams = {},
  ) {}

  withParams(more: QueryParams): HttpApi {
    return new HttpApi(this.endpoint, { ...this.common, ...more });
  }

  withToken(token: string): HttpApi {
    return new HttpApi(
      { ...this.endpoint, headers: { ...this.endpoint.headers, 'X-Consul-Token': token } },
      this.common,
    );
  }

  withSilenceLimit(silenceMs: number): HttpApi {
    return new HttpApi({ ...this.endpoint, silenceMs }, this.common);
  }

  /** Resolves to the answer's JSON, or to nothing if it is empty or a GET's empty 404. Any other failure is thrown. */
  async call(
    method: string,
    path: string,
    params: QueryParams = {},
    body?: Body,
    signal?: AbortSignal,
  ): Promise<Json | undefined> {
    return await jsonOf(await this.stream(method, path, params, body, signal));
  }

  /** A GET, with its index. */
  readonly get = async (path: string, params: QueryParams, signal?: AbortSignal): Promise<Answered> => {
    const response = await this.stream('GET', path, params, undefined, signal);
    const { 'x-consul-index': index = 0, 'x-consul-results-filtered-by-acls': filtered } = response.headers;
    return { json: await jsonOf(response), index: BigInt(String(index)), isFiltered: filtered === 'true' };
  };

  /** As `call`, with the body left to be read. */
  async stream(
    method: string,
    path: string,
    params: QueryParams = {},
    body?: Body,
    signal?: AbortSignal,
  ): Promise<IncomingMessage> {
    const given = Object.entries(params).filter(([, value]) => value !== undefined);
    const target =
      path.split('/').map(encodeURIComponent).join('/') + queryOf({ ...this.common, ...Object.fromEntries(given) });
    const response = await this.send(method, target, body, signal);
    const isAbsent = response.statusCode === 404 && method === 'GET' && response.headers['content-length'] === '0';
    if ((response.statusCode ?? 300) < 300 || isAbsent) return response;
    throw new HttpStatusError(response.statusCode, (await buffer(response)).toString().trim());
  }

  /** Sends a path with its query as it is given, and resolves to the answer, whatever its status. */
  async send(method: string, target: string, body?: Body, signal?: AbortSignal): Promise<IncomingMessage> {
    const { url, choose, explain } = this.endpoint;
    const send = (to: string): Promise<Attempt> => this.#attempt(to, { method, signal }, target, body);
    const outcome = await (choose ? choose(send, method === 'GET') : send(url));
    if ('response' in outcome) return outcome.response;
    throw explain?.(outcome.cause) ?? outcome.cause;
  }

  async #attempt(url: string, own: RequestOptions, target: string, body: Body | undefined): Promise<Attempt> {
    const { headers, options, choose, silenceMs } = this.endpoint;
    const { Agent, request } = await (url.startsWith('https:') ? import('node:https') : import('node:http'));
    const path = new URL(url).pathname.replace(/\/$/, '') + target;
    const agent = options.createConnection ? undefined : directAgent(Agent);
    return await new Promise((resolve, reject) => {
      const sent = request(url, { agent, ...options, ...own, path, headers }, (response) => resolve({ response }));
      let isUnsent = false;
      sent.on('error', (cause) => resolve({ cause, isUnsent, wasCanceled: own.signal?.aborted === true }));
      if (silenceMs) sent.setTimeout(silenceMs, () => sent.destroy(new Error('it did not answer in time')));
      if (choose)
        sent.once('socket', (socket) => {
          if (!socket.connecting) return;
          isUnsent = true;
          const timer = setTimeout(
            () => sent.destroy(new Error('it accepted no connection in time')),
            CONNECT_TIMEOUT_MS,
          );
          sent.once('close', () => clearTimeout(timer));
          socket.once('connect', () => {
            isUnsent = false;
            clearTimeout(timer);
          });
        });
      if (body instanceof Readable) return void body.on('error', reject).pipe(sent);
      // Node gives the body of a DELETE no length by itself.
      if (body !== undefined) sent.setHeader('Content-Length', Buffer.byteLength(body));
      sent.end(body);
    });
  }
}

async function jsonOf(response: IncomingMessage): Promise<Json | undefined> {
  const text = (await buffer(response)).toString();
  return text === '' ? undefined : parseJson(text, "the agent's answer");
}

function queryOf(params: QueryParams): string {
  const pairs = Object.entries(params)
    .flatMap(([name, value]) => [value].flat().map((each) => [name, each] as const))
    .filter(([, value]) => value !== undefined && value !== false)
    .map(([name, value]) => (value === true ? name : `${name}=${encodeURIComponent(String(value))}`));
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}

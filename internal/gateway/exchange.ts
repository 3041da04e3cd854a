// An HTTP request on its way through the filter chain, and the endpoint that serves it at the end.
import type { Handler } from '../filters/filter.js';
import type { Cost, Origin, Request, Summary } from '../filters/request.js';
import type { Account } from '../lib/telemetry/account.js';
import type { Call } from '../resource/access.js';
import type { LeaderStatus } from '../storage/backend.js';
import { header, parseCall, tokenOf } from './common-params.js';
import type { HttpRequest, HttpResponse } from './messages.js';
import { readParam } from './params.js';
import type { RequestTarget } from './request-target.js';
import { type Encoded, errorTextOf, send } from './response.js';
import type { Params } from './route.js';
import type { Operation } from './router.js';

/** Serves one kind of HTTP request, such as those of query routes. One endpoint serves many requests. */
export interface Endpoint {
  /** By default, a request is a write if it has a route and is no GET. */
  isWrite?(exchange: Exchange): boolean;
  /** It overrides that of the route. */
  readonly rateLimitClass?: string | false;
  /** The path's pattern, for a request that matches no route here. */
  operationOf?(exchange: Exchange): string;
  /** See `Request`. */
  estimateCost(exchange: Exchange): Cost | Promise<Cost>;
  serve(exchange: Exchange): Promise<void> | undefined;
}

/** What all the requests of one gateway share. */
export interface GatewayContext {
  readonly chain: Handler;
  /** The configured `response_headers`, as alternating names and values. */
  readonly operatorHeaders: readonly string[];
  /** `operatorHeaders`, plus the headers that this agent adds to each of its own responses. */
  readonly headers: readonly string[];
  /** Aborts when the agent stops. */
  readonly draining: AbortSignal;
  leaderStatus(): LeaderStatus;
  originOf(request: HttpRequest): Origin;
  /** Answers with an error, or cuts the connection if the answer has begun. */
  fail(response: HttpResponse, error: unknown): void;
}

const NO_BODY = new Uint8Array();

export class Exchange implements Request {
  readonly protocol = 'http';
  readonly isNested = false;
  account: Account | undefined;
  failure: string | undefined;
  token: string;
  isBackground = false;
  /** Set by the gateway if a route matches. */
  match: { readonly operation: Operation; readonly pathParams: Record<string, unknown> } | undefined;
  /** Set by the endpoint's `estimateCost`, if it reads one. */
  body: Uint8Array = NO_BODY;
  /** The names that the request refers to, for the audit log, if its path does not show them. */
  subjects: readonly string[] | undefined;
  wasDenied = false;
  /**
   * Set while a read on this server would wait for a large batch. It resolves to the leader's answer to the whole
   * request, or to nothing if this server must answer after all. It is cleared once the request may have changed something.
   */
  askLeader: (() => Promise<Encoded | undefined>) | undefined;
  #call: Call | undefined;
  #hasParams = false;
  #endListeners: (() => void)[] | undefined;
  /** A compressed answer's head is written some time after `send`. */
  #status: number | undefined;
  #codeInBody: string | undefined;

  constructor(
    readonly gateway: GatewayContext,
    readonly request: HttpRequest,
    readonly response: HttpResponse,
    readonly target: RequestTarget,
    readonly pretty: boolean,
    /** A filter may replace it, to have the request served in another way. */
    public endpoint: Endpoint,
  ) {
    this.token = tokenOf(target.query, request.headers);
  }

  get method(): string {
    return this.request.method ?? '';
  }

  get path(): string {
    return this.target.path;
  }

  get operation(): string {
    return this.match?.operation.route.path ?? this.endpoint.operationOf?.(this) ?? '';
  }

  get status(): number | string | undefined {
    return this.#codeInBody ?? (this.response.headersSent ? this.response.statusCode : this.#status);
  }

  /** For a protocol whose errors are in the body, where the HTTP status may be 200. */
  failInBody(code: string, message: string): void {
    [this.#codeInBody, this.failure] = [code, message];
  }

  get origin(): Origin {
    return this.gateway.originOf(this.request);
  }

  get isWrite(): boolean {
    return (
      this.endpoint.isWrite?.(this) ??
      (this.match !== undefined &&
        this.method !== 'GET' &&
        this.method !== 'HEAD' &&
        !('onlyReads' in this.match.operation.route))
    );
  }

  get rateLimitClass(): string | false | undefined {
    const given = this.endpoint.rateLimitClass ?? this.match?.operation.route.rateLimitClass;
    return typeof given === 'function' ? given(this.match?.pathParams as Record<string, string>) : given;
  }

  get call(): Call {
    if (this.#call) return this.#call;
    const call = parseCall(this.target.query, this.request.headers, this, this.gateway.leaderStatus());
    this.#call = this.isBackground ? { ...call, isBackground: true } : call;
    return this.#call;
  }

  /** The route's path and query parameters. It throws if one is malformed. */
  get params(): Params<string, Record<never, never>> {
    if (!this.match) throw new Error('the request has no route');
    const { operation, pathParams: params } = this.match;
    if (this.#hasParams) return params;
    const { query } = this.target;
    if (query.get('near') === '_agent') query.set('near', this.origin.node);
    for (const [name, parse] of operation.params)
      params[name] = readParam(name, parse, query.get(name), query.all(name));
    this.#hasParams = true;
    return params;
  }

  estimateCost(): Cost | Promise<Cost> {
    return this.endpoint.estimateCost(this);
  }

  serve(): Promise<void> | undefined {
    return this.endpoint.serve(this);
  }

  onEnd(listener: () => void): void {
    if (this.response.destroyed || this.request.socket.destroyed) listener();
    else if (this.#endListeners) this.#endListeners.push(listener);
    else {
      // A stream has more of them than Node.js lets an emitter have without a warning.
      const listeners = [listener];
      this.#endListeners = listeners;
      this.response.once('close', () => {
        for (const each of listeners) each();
      });
    }
  }

  /** A signal that aborts when the client has gone, or the agent is stopping. */
  lifetime(): AbortSignal {
    const { draining } = this.gateway;
    const lifetime = new AbortController();
    const end = (): void => lifetime.abort();
    if (draining.aborted) end();
    draining.addEventListener('abort', end, { signal: lifetime.signal });
    this.onEnd(end);
    return lifetime.signal;
  }

  summary(): Summary {
    const { target, request, response } = this;
    const namespace =
      target.query.get('ns') || target.query.get('namespace') || header(request.headers, 'x-consul-namespace');
    return {
      subjects: [target.path, ...(this.subjects ?? [])],
      namespace: namespace || undefined,
      status: response.headersSent ? response.statusCode : undefined,
      wasDenied: this.wasDenied,
    };
  }

  /** Starts sending the answer, and does not wait for the client to read it. It modifies `headers`. */
  send(encoded: Encoded, headers = [...this.gateway.headers]): undefined {
    this.#status = encoded.status;
    if (encoded.status >= 400) this.failure = errorTextOf(encoded);
    send(this.response, encoded, headers)?.catch((error: unknown) => this.gateway.fail(this.response, error));
  }

  /** As `send`, for an answer that was read from the state, and so says how fresh that is. */
  sendRead(encoded: Encoded): undefined {
    const { leaderKnown, lastContactMs } = this.gateway.leaderStatus();
    const { consistency } = this.call;
    this.send(encoded, [
      ...this.gateway.headers,
      ...['X-Consul-KnownLeader', String(leaderKnown)],
      ...['X-Consul-LastContact', consistency === 'stale' ? String(Math.round(lastContactMs)) : '0'],
      ...['X-Consul-Effective-Consistency', consistency === 'default' ? 'leader' : consistency],
    ]);
  }
}

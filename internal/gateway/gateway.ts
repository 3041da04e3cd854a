import { setMaxListeners } from 'node:events';
import type { Handler } from '../filters/filter.js';
import type { Origin } from '../filters/request.js';
import { messageOf } from '../lib/errors.js';
import { type Logger, reportable } from '../lib/telemetry/logger.js';
import type { Backlog } from '../limits/backlog.js';
import { Shed } from '../limits/shed.js';
import type { LeaderStatus } from '../storage/backend.js';
import { BACKGROUND_HEADER } from './common-params.js';
import type { HandlerDependencies } from './endpoints/handled-request.js';
import { HandlerEndpoint } from './endpoints/handler-endpoint.js';
import { QueryEndpoint } from './endpoints/query-endpoint.js';
import { StreamEndpoint } from './endpoints/stream-endpoint.js';
import { type Endpoint, Exchange, type GatewayContext } from './exchange.js';
import type { HttpRequest, HttpResponse } from './messages.js';
import { errorReply, type Reply, textReply } from './reply.js';
import { parseTarget, type RequestTarget, UNREADABLE } from './request-target.js';
import { encode, send } from './response.js';
import type { Route } from './route.js';
import { type Operation, Router } from './router.js';

const NO_SUCH_ROUTE = replying(textReply(404, 'No such route'));
/** A client agent has no leader status. The server that answers a request sets the headers about the leader. */
const WITHOUT_STATE: LeaderStatus = { leading: false, leaderKnown: true, lastContactMs: 0 };

export interface GatewayOptions extends HandlerDependencies {
  readonly routes: readonly Route[];
  /** Routes that only agents may call, and never on behalf of their clients. */
  readonly agentOnlyRoutes?: readonly Route[];
  /** Returns the endpoint for a request that matches no route, or undefined to have it refused. */
  fallback(target: RequestTarget): Endpoint | undefined;
  readonly chain: Handler;
  readonly backlog: Backlog;
  readonly log: Logger;
  readonly responseHeaders: ReadonlyMap<string, string>;
  /** Indent all JSON, as if every request had ?pretty. */
  readonly pretty: boolean;
  /** What X-Consul-Default-ACL-Policy says. */
  readonly defaultPolicy: string;
  /** Returns the parameters that a GET is given, if any. */
  readonly addedToReads?: ((target: RequestTarget) => Readonly<Record<string, string>> | undefined) | undefined;
  originOf(request: HttpRequest): Origin;
}

/** Finds the route of each HTTP request, and the endpoint that serves such routes. Then it runs the filter chain. */
export class Gateway {
  readonly #router: Router;
  readonly #agentOnly: ReadonlySet<Route>;
  readonly #draining = new AbortController();
  readonly #context: GatewayContext;
  readonly #handlers: HandlerEndpoint;
  readonly #queries: QueryEndpoint | undefined;
  readonly #streams: StreamEndpoint | undefined;

  constructor(private readonly options: GatewayOptions) {
    const { routes, agentOnlyRoutes = [], platform, backlog, log } = options;
    this.#router = new Router([...routes, ...agentOnlyRoutes]);
    this.#agentOnly = new Set(agentOnlyRoutes);
    this.#handlers = new HandlerEndpoint(options, backlog);
    this.#queries = platform && new QueryEndpoint(platform, options.queryTimes, backlog);
    this.#streams = platform && new StreamEndpoint(platform, log);
    const operatorHeaders = [...options.responseHeaders].flat();
    this.#context = {
      chain: options.chain,
      operatorHeaders,
      headers: [...operatorHeaders, 'X-Consul-Default-ACL-Policy', options.defaultPolicy],
      draining: this.#draining.signal,
      leaderStatus: () => platform?.storage.leaderStatus() ?? WITHOUT_STATE,
      originOf: options.originOf,
      fail: (response, error) => this.#fail(response, error),
    };
    setMaxListeners(0, this.#draining.signal);
  }

  readonly handle = (request: HttpRequest, response: HttpResponse): void => {
    let exchange: Exchange | undefined;
    try {
      exchange = this.#exchangeOf(request, response);
      this.options.chain(exchange)?.catch((error: unknown) => this.#fail(response, error, exchange));
    } catch (error) {
      this.#fail(response, error, exchange);
    }
  };

  /** Ends the requests that would otherwise stay open. */
  drain(): void {
    this.#draining.abort();
    this.#queries?.drain();
  }

  /** A malformed request gets an endpoint that refuses it, so that it still passes the filters and is audited. */
  #exchangeOf(request: HttpRequest, response: HttpResponse): Exchange {
    const { addedToReads, pretty } = this.options;
    let target: RequestTarget;
    try {
      target = parseTarget(request.url ?? '');
    } catch (error) {
      const refusal = replying(errorReply(reportable(error, this.options.log)));
      return new Exchange(this.#context, request, response, UNREADABLE, false, refusal);
    }
    const added = request.method === 'GET' && addedToReads?.(target);
    if (added) target = { ...target, query: target.query.with(added) };
    const isPretty = pretty || target.query.has('pretty');
    const exchange = new Exchange(this.#context, request, response, target, isPretty, NO_SUCH_ROUTE);
    exchange.endpoint = this.#route(exchange) ?? NO_SUCH_ROUTE;
    return exchange;
  }

  #route(exchange: Exchange): Endpoint | undefined {
    const { target, method } = exchange;
    const found = this.#router.find(target.rawPath);
    if (!found) return this.#unrouted(target);
    const operation = found.methods.get(method) ?? (method === 'HEAD' ? probeIn(found.methods) : undefined);
    if (!operation) return replying(methodReply(method, found.methods));
    const { route } = operation;
    if (this.#agentOnly.has(route)) {
      // A client agent relays every path that it does not know, and sets the origin node only on requests that it
      // relays for a client.
      if (exchange.origin.node) return undefined;
      exchange.isBackground = Boolean(exchange.request.headers[BACKGROUND_HEADER]);
    }
    exchange.match = { operation, pathParams: found.pathParams };
    if (route.stream && target.query.has('stream')) return this.#streams;
    return 'query' in route ? this.#queries : this.#handlers;
  }

  #unrouted(target: RequestTarget): Endpoint | undefined {
    const { rawPath, search } = target;
    if (rawPath === '/') return replying(textReply(200, 'Praetor Agent'));
    if (!this.#router.find(`${rawPath}/`)) return this.options.fallback(target);
    return replying({ status: 301, headers: { Location: `${rawPath}/${search && '?'}${search}` } });
  }

  #fail(response: HttpResponse, error: unknown, exchange?: Exchange): void {
    if (exchange) exchange.failure = messageOf(error);
    const reply = errorReply(reportable(error, this.options.log), error instanceof Shed ? { 'Retry-After': '1' } : {});
    if (response.headersSent) response.destroy();
    else send(response, encode(reply, false), [...this.#context.headers])?.catch(() => response.destroy());
  }
}

/** An endpoint with a fixed reply. */
function replying(reply: Reply): Endpoint {
  return {
    rateLimitClass: false,
    estimateCost: () => 'none',
    serve: (exchange) => exchange.send(encode(reply, false)),
  };
}

/** Some load balancers probe with HEAD. */
function probeIn(methods: ReadonlyMap<string, Operation>): Operation | undefined {
  const get = methods.get('GET');
  return get && 'isNeverShed' in get.route ? get : undefined;
}

function methodReply(method: string, routes: ReadonlyMap<string, unknown>): Reply {
  const headers = { Allow: ['OPTIONS', ...routes.keys()].join(',') };
  return method === 'OPTIONS' ? { headers } : textReply(405, `method ${method} not allowed`, headers);
}

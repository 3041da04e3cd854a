import { setMaxListeners } from 'node:events';
import { hasCode, invalid, PraetorError } from '../lib/errors.js';
import { type Logger, reportable } from '../lib/telemetry/logger.js';
import { Shed } from '../limits/shed.js';
import type { Traffic } from '../limits/traffic.js';
import type { Call, Permission } from '../resource/access.js';
import { demandPermission } from '../resource/gate.js';
import type { Backing, Entrance, Exchange, Routed } from './backing.js';
import { readBody } from './body.js';
import { otherDatacenter, parseCall, type QueryTimes, tokenOf, UPKEEP_HEADER } from './common-params.js';
import { lifetimeOf } from './lifetime.js';
import type { HttpRequest, HttpResponse } from './messages.js';
import { readParam } from './params.js';
import type { Policy } from './policy.js';
import { errorReply, type Reply, textReply } from './reply.js';
import type { Query } from './request-target.js';
import { parseTarget, type RequestTarget, UNREADABLE } from './request-target.js';
import { type Encoded, encode, send } from './response.js';
import type { HandlerRoute, Route } from './route.js';
import { HandledRequest, type Surroundings } from './route-request.js';
import { Router } from './router.js';

const RECHECK_MS = 1000;
const NO_SUCH_ROUTE = textReply(404, 'No such route');
/** It marks a request that was sent to a datacenter for its being the primary one. */
const AS_PRIMARY = 'as-primary';

export interface GatewayOptions {
  readonly backing: Backing;
  readonly routes: readonly Route[];
  readonly log: Logger;
  readonly datacenter: string;
  readonly primaryDatacenter: string;
  readonly traffic: Traffic;
  readonly policy: Policy;
  readonly queryTimes: QueryTimes;
  /** Indent all JSON, as if every request had ?pretty. */
  readonly pretty: boolean;
  /** What X-Consul-Default-ACL-Policy says. */
  readonly defaultPolicy: string;
  readonly authorizerOf: Backing['authorizerOf'];
  /** Parameters that every GET is given. */
  readonly addedToReads?: Readonly<Record<string, string>> | undefined;
  /** For a request that has none. */
  defaultToken(): string;
  entranceOf(request: HttpRequest): Entrance;
  /** Told of each request, before anything is done about it. */
  readonly observe?: ((exchange: Exchange, entrance: Entrance) => void) | undefined;
}

/** Serves a table of routes over HTTP, with all that they have in common. */
export class Gateway {
  readonly #router: Router;
  readonly #headers: readonly string[];
  readonly #draining = new AbortController();
  readonly #surroundings: Surroundings;

  constructor(private readonly options: GatewayOptions) {
    this.#router = new Router(options.routes);
    this.#headers = [...options.policy.headers, 'X-Consul-Default-ACL-Policy', options.defaultPolicy];
    this.#surroundings = { ...options, draining: this.#draining.signal, isAudited: options.observe !== undefined };
    setMaxListeners(0, this.#draining.signal);
  }

  readonly handle = (request: HttpRequest, response: HttpResponse): void => {
    try {
      this.#dispatch(request, response)?.catch((error: unknown) => this.#fail(response, error));
    } catch (error) {
      this.#fail(response, error);
    }
  };

  /** Ends the requests that would otherwise stay open. */
  drain(): void {
    this.#draining.abort();
    this.options.backing.drain();
  }

  #dispatch(request: HttpRequest, response: HttpResponse): Promise<void> | undefined {
    const { backing, policy } = this.options;
    const { method = '', url = '' } = request;
    let sent = UNREADABLE;
    let exchange: Exchange;
    try {
      sent = parseTarget(url);
    } finally {
      exchange = this.#begin(request, response, sent);
    }
    const { target, pretty, token } = exchange;
    const { query } = target;
    policy.checkPath(target.path);
    const match = this.#router.find(target.rawPath);
    if (!match) return this.#serveUnrouted(exchange);
    const operation = match.methods.get(method);
    if (!operation) return this.#reply(response, methodReply(method, match.methods));
    const { route } = operation;
    // An agent passes on whatever path it does not know, and names itself only in what it passes on.
    if (route.isForAgents && this.options.entranceOf(request).node) return this.#reply(response, NO_SUCH_ROUTE);
    if (method !== 'GET') policy.checkWrite(request.socket);

    const datacenter = this.#otherDatacenterFor(route, query);
    if (datacenter) return this.#serveElsewhere(datacenter, exchange);
    const parsed = parseCall(exchange, backing.standing());
    const call = route.isForAgents && request.headers[UPKEEP_HEADER] ? { ...parsed, isUpkeep: true } : parsed;
    if (query.get('near') === '_agent') query.set('near', this.options.entranceOf(request).node);
    const params = match.pathParams;
    for (const [name, parse] of operation.params)
      params[name] = readParam(name, parse, query.get(name), query.all(name));
    const routed = { request, response, target, pretty, token, params, call, exchange };
    if (route.budget !== 'exempt')
      this.#charge(route, routed, route.budgetOf?.(params) ?? route.budget, method !== 'GET');
    if (route.stream && query.has('stream')) return this.#serveStream(route, routed);
    if (!('query' in route)) return this.#serveHandler(route, routed);
    const answer = backing.answer(route, routed);
    if (answer instanceof Promise) return answer.then((encoded) => this.#sendRead(response, encoded, call));
    return this.#sendRead(response, answer, call);
  }

  #begin(request: HttpRequest, response: HttpResponse, sent: RequestTarget): Exchange {
    const { addedToReads, observe, entranceOf } = this.options;
    const target = addedToReads && request.method === 'GET' ? { ...sent, query: sent.query.with(addedToReads) } : sent;
    const pretty = this.options.pretty || target.query.has('pretty');
    const token = tokenOf(target.query, request.headers) || this.options.defaultToken();
    const exchange = { request, response, target, pretty, token };
    observe?.(exchange, entranceOf(request));
    return exchange;
  }

  #otherDatacenterFor({ ignoresDatacenter, inPrimary }: Route, query: Query): string | undefined {
    const { datacenter, primaryDatacenter } = this.options;
    const asked = ignoresDatacenter ? undefined : otherDatacenter(query.get('dc'), datacenter);
    if (asked || !inPrimary || primaryDatacenter === datacenter) return asked;
    if (query.has(AS_PRIMARY))
      throw new PraetorError(
        'unknown',
        `The datacenters disagree on primary_datacenter: in ${datacenter} it is ${primaryDatacenter}`,
      );
    return primaryDatacenter;
  }

  async #serveElsewhere(datacenter: string, exchange: Exchange): Promise<void> {
    const { backing, policy, entranceOf } = this.options;
    const { request, response, target } = exchange;
    const isAsked = target.query.get('dc')?.toLowerCase() === datacenter;
    const query = isAsked ? target.query : target.query.with({ dc: datacenter, [AS_PRIMARY]: '' });
    const encoded = await backing.elsewhere(
      datacenter,
      { ...exchange, target: { ...target, query } },
      entranceOf(request),
    );
    if (!isAsked && request.method !== 'GET' && encoded.status === 200) await backing.awaitCopies();
    await send(response, encoded, [...policy.headers]);
  }

  #charge({ path }: Route, { call, request }: Routed, budget: string | undefined, isWrite: boolean): void {
    const { rates } = this.options.traffic;
    if (rates?.isActive && !call.isUpkeep)
      rates.charge({ call, source: this.options.entranceOf(request).source, operation: path, budget, isWrite });
  }

  async #serveHandler(route: HandlerRoute, routed: Routed): Promise<void> {
    const { call, response } = routed;
    const required = route.requires && { namespace: '', name: '', ...route.requires };
    if (required) await this.#demand(required, call);
    const { backlog } = this.options.traffic;
    const body = await readBody(routed.request, backlog, route.bodyLimit);
    const request = new HandledRequest(this.#surroundings, routed, body, (budget, isWrite) =>
      this.#charge(route, routed, budget, isWrite),
    );
    const isBlocking = routed.request.method === 'GET' && routed.target.query.has('index');
    const leave = call.isUpkeep ? undefined : isBlocking ? backlog.park() : backlog.enter(body.length);
    let reply: Reply;
    try {
      reply = await route.handle(request, routed.params);
    } finally {
      leave?.();
    }
    const encoded = encode(reply, routed.pretty, request.replyHeaders(route));
    const sent = request.hasRead
      ? this.#sendRead(response, encoded, call)
      : send(response, encoded, [...this.#headers]);
    if (sent) await (required && encoded.stream ? this.#keepDemanding(required, routed, sent) : sent);
  }

  async #serveStream(route: Route, routed: Routed): Promise<void> {
    if (routed.target.query.has('index'))
      throw invalid('?stream resumes by the header Last-Event-ID, and takes no ?index');
    const leave = this.options.traffic.backlog.park();
    const lifetime = lifetimeOf(routed.response, this.#draining.signal);
    try {
      await this.#sendRead(
        routed.response,
        encode(await this.options.backing.stream(route, routed, lifetime.signal), false),
        routed.call,
      );
    } finally {
      lifetime.abort();
      leave();
    }
  }

  async #demand(permission: Permission, call: Call): Promise<void> {
    demandPermission(await this.options.authorizerOf(call), permission);
  }

  /** A stream is cut off once its caller could no longer open it. */
  #keepDemanding(permission: Permission, { call, response }: Routed, sent: Promise<void>): Promise<void> {
    const cutOff = (error: unknown): unknown => hasCode(error, 'permission_denied') && response.destroy();
    const timer = setInterval(
      () => this.#demand(permission, { ...call, consistency: 'stale' }).catch(cutOff),
      RECHECK_MS,
    );
    return sent.finally(() => clearInterval(timer));
  }

  #serveUnrouted(exchange: Exchange): Promise<void> | undefined {
    const { response, target } = exchange;
    if (target.rawPath === '/') return this.#reply(response, textReply(200, 'Praetor Agent'));
    if (this.#router.find(`${target.rawPath}/`)) return this.#reply(response, redirection(target));
    return (
      this.options.backing.unrouted(exchange, this.options.entranceOf(exchange.request), this.options.policy) ??
      this.#reply(response, NO_SUCH_ROUTE)
    );
  }

  #sendRead(response: HttpResponse, encoded: Encoded, { consistency }: Call): Promise<void> | undefined {
    const { leaderKnown, lastContactMs } = this.options.backing.standing();
    return send(response, encoded, [
      ...this.#headers,
      ...['X-Consul-KnownLeader', String(leaderKnown)],
      ...['X-Consul-LastContact', consistency === 'stale' ? String(Math.round(lastContactMs)) : '0'],
      ...['X-Consul-Effective-Consistency', consistency === 'default' ? 'leader' : consistency],
    ]);
  }

  #reply(response: HttpResponse, reply: Reply): Promise<void> | undefined {
    return send(response, encode(reply, false), [...this.#headers]);
  }

  #fail(response: HttpResponse, error: unknown): void {
    const reply = errorReply(reportable(error, this.options.log), error instanceof Shed ? { 'Retry-After': '1' } : {});
    if (response.headersSent) response.destroy();
    else this.#reply(response, reply)?.catch(() => response.destroy());
  }
}

function redirection({ rawPath, search }: RequestTarget): Reply {
  return { status: 301, headers: { Location: `${rawPath}/${search && '?'}${search}` } };
}

function methodReply(method: string, routes: ReadonlyMap<string, unknown>): Reply {
  const headers = { Allow: ['OPTIONS', ...routes.keys()].join(',') };
  return method === 'OPTIONS' ? { headers } : textReply(405, `method ${method} not allowed`, headers);
}

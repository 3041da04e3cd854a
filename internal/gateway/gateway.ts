import type { IncomingMessage, ServerResponse } from 'node:http';
import { type Logger, reportable } from '../lib/logger.js';
import type { Call } from '../resource/access.js';
import type { Platform } from '../resource/platform.js';
import type { ResourceService } from '../resource/service/service.js';
import { apiRoutes } from './api-routes.js';
import { readBody } from './body.js';
import { parseCall, type QueryTimes } from './common-params.js';
import type { ConnectDoor } from './connect.js';
import { readParam } from './params.js';
import { Policy, type PolicyOptions } from './policy.js';
import { FILTERED_HEADER, Queries, type QueryRequest } from './queries.js';
import { errorReply, type Reply, textReply } from './reply.js';
import { parseTarget, type RequestTarget } from './request-target.js';
import { type Encoded, encode, send } from './response.js';
import type { HandlerRoute, Route } from './route.js';
import { PlatformRequest } from './route-request.js';
import { Router } from './router.js';
import { snapshotRoutes } from './snapshot-routes.js';

const CONNECT_PREFIX = '/hashicorp.consul.resource.ResourceService/';

export interface GatewayOptions {
  readonly platform: Platform;
  readonly service: ResourceService;
  readonly routes: readonly Route[];
  readonly log: Logger;
  readonly datacenter: string;
  readonly policy: PolicyOptions;
  readonly queryTimes: QueryTimes;
  /** Indent all JSON, as if every request had ?pretty. */
  readonly pretty: boolean;
}

/** Everything on the HTTP port: the modules' routes, /api and Connect. */
export class Gateway {
  readonly #router: Router;
  readonly policy: Policy;
  readonly #queries: Queries;
  readonly #headers: readonly string[];
  #connect: Promise<ConnectDoor> | undefined;

  constructor(private readonly options: GatewayOptions) {
    const { platform, service, routes } = options;
    this.#router = new Router([...routes, ...apiRoutes(platform.registry, service), ...snapshotRoutes(platform)]);
    this.policy = new Policy(options.policy);
    this.#queries = new Queries(platform, options.queryTimes);
    this.#headers = [...this.policy.headers, 'X-Consul-Default-ACL-Policy', 'allow'];
  }

  readonly handle = (request: IncomingMessage, response: ServerResponse): void => {
    try {
      this.#dispatch(request, response)?.catch((error: unknown) => this.#fail(response, error));
    } catch (error) {
      this.#fail(response, error);
    }
  };

  /** Ends the requests that would otherwise stay open. */
  drain(): void {
    this.#queries.drain();
  }

  #dispatch(request: IncomingMessage, response: ServerResponse): Promise<void> | undefined {
    const { method = '', url = '' } = request;
    const target = parseTarget(url);
    this.policy.checkPath(target.path);
    if (target.path.startsWith(CONNECT_PREFIX)) return this.#serveConnect(target, request, response);
    const match = this.#router.find(target.rawPath);
    const route = match?.methods.get(method);
    if (!match || !route)
      return this.#reply(response, match ? methodReply(method, match.methods) : this.#noRoute(target));
    if (method !== 'GET') this.policy.checkWrite(request.socket);

    const { platform, datacenter } = this.options;
    const call = parseCall(
      target.query,
      request.headers,
      datacenter,
      platform.storage.backend.standing().lastContactMs,
    );
    const params = match.pathParams;
    for (const [name, parse] of Object.entries(route.params ?? {}))
      params[name] = readParam(name, parse, target.query.get(name));
    const parsed = { target, params, call, response, pretty: this.options.pretty || target.query.has('pretty') };
    if (!('query' in route)) return this.#serveHandler(route, parsed);
    const answer = this.#queries.answer(route, parsed);
    if (answer instanceof Promise) return answer.then((encoded) => this.#sendRead(response, encoded, call));
    return this.#sendRead(response, answer, call);
  }

  async #serveHandler(route: HandlerRoute, { params, call, pretty, response }: QueryRequest): Promise<void> {
    if (route.requires)
      this.options.platform.view(call).viewer.gate.demandPermission({ namespace: '', name: '', ...route.requires });
    const request = new PlatformRequest(this.options.platform, call, await readBody(response.req, route.bodyLimit));
    const reply = await route.handle(request, params);
    const { footprint } = request;
    const encoded = encode(reply, pretty, footprint?.filtered ? FILTERED_HEADER : undefined);
    return footprint ? this.#sendRead(response, encoded, call) : send(response, encoded, [...this.#headers]);
  }

  // Connect is loaded on first use: most servers never see it.
  async #serveConnect({ path }: RequestTarget, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { platform, service, log } = this.options;
    this.#connect ??= import('./connect.js').then(({ connectDoor }) =>
      connectDoor(service, platform.registry, this.policy, log),
    );
    await (await this.#connect)(path, request, response);
  }

  #sendRead(response: ServerResponse, encoded: Encoded, { consistency }: Call): Promise<void> | undefined {
    const { leaderKnown, lastContactMs } = this.options.platform.storage.backend.standing();
    return send(response, encoded, [
      ...this.#headers,
      ...['X-Consul-KnownLeader', String(leaderKnown)],
      ...['X-Consul-LastContact', consistency === 'stale' ? String(Math.round(lastContactMs)) : '0'],
      ...['X-Consul-Effective-Consistency', consistency === 'default' ? 'leader' : consistency],
    ]);
  }

  #noRoute({ rawPath, query }: RequestTarget): Reply {
    if (rawPath === '/') return textReply(200, 'Praetor Agent');
    if (!this.#router.find(`${rawPath}/`)) return textReply(404, 'No such route');
    const search = query.size > 0 ? `?${new URLSearchParams([...query])}` : '';
    return { status: 301, headers: { Location: `${rawPath}/${search}` } };
  }

  #reply(response: ServerResponse, reply: Reply): Promise<void> | undefined {
    return send(response, encode(reply, false), [...this.#headers]);
  }

  #fail(response: ServerResponse, error: unknown): void {
    const { code, message } = reportable(error, this.options.log);
    if (response.headersSent) response.destroy();
    else this.#reply(response, errorReply(code, message))?.catch(() => response.destroy());
  }
}

function methodReply(method: string, routes: ReadonlyMap<string, Route>): Reply {
  const headers = { Allow: ['OPTIONS', ...routes.keys()].join(',') };
  return method === 'OPTIONS' ? { headers } : textReply(405, `method ${method} not allowed`, headers);
}

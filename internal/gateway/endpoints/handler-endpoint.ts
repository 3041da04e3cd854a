import type { Cost } from '../../filters/request.js';
import { hasCode } from '../../lib/errors.js';
import type { Backlog } from '../../limits/backlog.js';
import type { Call, Permission } from '../../resource/access.js';
import { demandPermission } from '../../resource/access-checker.js';
import { readBody } from '../body.js';
import type { Endpoint, Exchange } from '../exchange.js';
import type { Reply } from '../reply.js';
import { encode } from '../response.js';
import type { HandlerRoute } from '../route.js';
import { HandledRequest, type HandlerDependencies } from './handled-request.js';

const RECHECK_MS = 1000;

/** Serves the routes that have a `handle` function. */
export class HandlerEndpoint implements Endpoint {
  constructor(
    private readonly deps: HandlerDependencies,
    private readonly backlog: Backlog,
  ) {}

  /** The parameters and `requires` are checked first, so that a refused caller cannot have a large body held in memory. */
  async estimateCost(exchange: Exchange): Promise<Cost> {
    const { call, method, target, request } = exchange;
    const route = routeOf(exchange);
    void exchange.params;
    if (route.requires) await this.#demand(route.requires, call);
    if ('isNeverShed' in route) return 'none';
    exchange.body = await readBody(request, this.backlog, route.bodyLimit);
    return method === 'GET' && target.query.has('index') ? 'parked handler' : exchange.body.length;
  }

  async serve(exchange: Exchange): Promise<void> {
    const route = routeOf(exchange);
    const request = new HandledRequest(this.deps, exchange);
    const { params, pretty, account } = exchange;
    let reply: Reply = {};
    try {
      reply = await route.handle(request, params);
    } catch (error) {
      if (!request.leadersAnswer) throw error;
    }
    if (request.leadersAnswer) return exchange.send(request.leadersAnswer, [...exchange.gateway.operatorHeaders]);
    const encoded = encode(reply, pretty, request.replyHeaders(route), account);
    if (route.requires && encoded.stream) this.#keepDemanding(route.requires, exchange);
    return request.hasRead ? exchange.sendRead(encoded) : exchange.send(encoded);
  }

  async #demand(required: NonNullable<HandlerRoute['requires']>, call: Call): Promise<void> {
    const permission: Permission = { namespace: '', name: '', ...required };
    demandPermission(await this.deps.authorizerOf(call), permission);
  }

  /** Ends a stream as soon as its caller loses the permission that the route requires. */
  #keepDemanding(required: NonNullable<HandlerRoute['requires']>, exchange: Exchange): void {
    const call: Call = { ...exchange.call, consistency: 'stale' };
    const cutOff = (error: unknown): unknown => hasCode(error, 'permission_denied') && exchange.response.destroy();
    const timer = setInterval(() => this.#demand(required, call).catch(cutOff), RECHECK_MS);
    exchange.onEnd(() => clearInterval(timer));
  }
}

function routeOf({ match }: Exchange): HandlerRoute {
  return match?.operation.route as HandlerRoute;
}

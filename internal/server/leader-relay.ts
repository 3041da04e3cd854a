// A large batch takes a follower seconds to apply, and a read that must be current would wait for all of that. So
// meanwhile the follower passes such reads to the leader, as a client agent would. If that fails, the read waits.
import { Relay, type RelayOptions } from '../client/relay.js';
import { remoteService } from '../client/remote-service.js';
import type { Filter } from '../filters/filter.js';
import { type Endpoint, Exchange } from '../gateway/exchange.js';
import { hasCode } from '../lib/errors.js';
import type { Call } from '../resource/access.js';
import type { Servers } from '../resource/servers.js';
import type { ResourceService } from '../resource/service/service.js';
import { type LinkOptions, ServerLink } from '../rpc/agents/server-link.js';

/** How long the leader is tried. */
const HOLD_MS = 250;

interface LeaderRelayOptions extends Pick<LinkOptions, 'id' | 'gossip' | 'datacenter' | 'rules' | 'log'>, RelayOptions {
  /** The node ID of the leader, for as long as this server is applying a large batch from it. */
  leaderAhead(): string | undefined;
}

interface Route {
  readonly leader: string;
  readonly relay: Relay;
  readonly service: ResourceService;
}

export class LeaderRelay {
  readonly #lifetime = new AbortController();
  #opened: (Route & { readonly link: ServerLink }) | undefined;

  constructor(private readonly options: LeaderRelayOptions) {}

  /** For query routes. A later filter may still give the request another endpoint. */
  readonly filter: Filter = (next) => (request) => {
    if (this.options.leaderAhead() && request instanceof Exchange && isPlainRead(request))
      request.endpoint = this.#endpointBefore(request.endpoint);
    return next(request);
  };

  /** For named queries. */
  aroundServers(own: Servers): Servers {
    return {
      ...own,
      ask: (query, input, call, wait) => {
        const here = (): ReturnType<typeof own.ask<typeof query.input, typeof query.output>> =>
          own.ask(query, input, call, wait);
        const isPlain = !wait && call.cachedMs === undefined && !call.datacenter;
        return isPlain ? this.#either(call, ({ relay }) => relay.servers.ask(query, input, call), here) : here();
      },
    };
  }

  /** List is left out, since only the server that gave a page is sure to have the state for the next one. */
  aroundService(own: ResourceService): ResourceService {
    return {
      ...own,
      read: (request, call) =>
        this.#either(
          call,
          ({ service }) => service.read(request, call),
          () => own.read(request, call),
        ),
      listByOwner: (request, call) =>
        this.#either(
          call,
          ({ service }) => service.listByOwner(request, call),
          () => own.listByOwner(request, call),
        ),
    };
  }

  close(): void {
    this.#lifetime.abort();
    this.#opened?.relay.close();
    this.#opened?.link.close();
  }

  #either<T>(call: Call, onLeader: (route: Route) => Promise<T>, here: () => Promise<T>): Promise<T> {
    const route = this.#routeFor(call);
    if (!route) return here();
    const isAnswer = (error: unknown): boolean => hasCode(error, 'not_found') || hasCode(error, 'permission_denied');
    return onLeader(route).catch((error: unknown) => (isAnswer(error) ? Promise.reject(error) : here()));
  }

  #endpointBefore(own: Endpoint): Endpoint {
    return {
      estimateCost: () => 0,
      serve: async (exchange) => {
        const relay = this.#routeFor(exchange.call)?.relay;
        const answer = await relay?.pass(exchange, exchange).catch(() => undefined);
        if (answer && answer.status !== 429 && answer.status < 500)
          exchange.send(answer, [...exchange.gateway.operatorHeaders]);
        else await own.serve(exchange);
      },
    };
  }

  /** The server port does not let a caller be the system. */
  #routeFor({ caller, consistency }: Call): Route | undefined {
    const leader = this.options.leaderAhead();
    if (!leader || caller.system || consistency === 'stale' || this.#lifetime.signal.aborted) return undefined;
    this.#opened ??= this.#open(leader);
    if (this.#opened.leader !== leader) {
      this.#opened.link.disconnect();
      this.#opened = { ...this.#opened, leader };
    }
    return this.#opened;
  }

  #open(leader: string): Route & { readonly link: ServerLink } {
    const link = new ServerLink({
      ...this.options,
      accepts: ({ id }) => id === this.#opened?.leader,
      isOfServer: true,
      channel: 'agent',
      bind: this.options.gossip.config.bind,
      holdMs: HOLD_MS,
    });
    return { leader, link, relay: new Relay(link, this.options), service: remoteService(link, this.#lifetime.signal) };
  }
}

/** The relay would keep following a cached answer, and whoever blocks or streams is waiting for the batch anyway. */
function isPlainRead({ match, target: { query } }: Exchange): boolean {
  const isQuery = match !== undefined && 'query' in match.operation.route;
  return isQuery && !query.has('cached') && !query.has('stream') && !(Number(query.get('index')) > 0);
}

// A large batch takes a follower seconds to apply, and a read that must be current would wait for all of that. So
// meanwhile the follower passes such reads to the leader, as a client agent would. If that fails, the read waits.
import { setTimeout as sleep } from 'node:timers/promises';
import { onwardRequest } from '../client/onward-request.js';
import { Relay, type RelayOptions } from '../client/relay.js';
import { remoteService } from '../client/remote-service.js';
import type { Filter } from '../filters/filter.js';
import { ACCESS_INDEX_HEADER, cacheHeaders } from '../gateway/answer-headers.js';
import { parseBlocking } from '../gateway/common-params.js';
import { type Endpoint, Exchange } from '../gateway/exchange.js';
import { type Encoded, withHeaders } from '../gateway/response.js';
import { hasCode } from '../lib/errors.js';
import type { Call } from '../resource/access.js';
import type { Servers } from '../resource/servers.js';
import type { ResourceService } from '../resource/service/service.js';
import { forward } from '../rpc/agents/forwarding.js';
import { type LinkOptions, ServerLink } from '../rpc/agents/server-link.js';

/** How long a connection to the leader is tried. */
const HOLD_MS = 250;
/** While the leader has not answered, this is how often a read looks whether it could be served here. */
const RECHECK_MS = 100;

interface LeaderRelayOptions extends Pick<LinkOptions, 'id' | 'gossip' | 'datacenter' | 'rules' | 'log'>, RelayOptions {
  /** The node ID of the leader, for as long as this server is applying a large batch from it. */
  leaderAhead(): string | undefined;
}

interface ToLeader {
  readonly link: ServerLink;
  readonly relay: Relay;
  readonly service: ResourceService;
}

export class LeaderRelay {
  readonly #lifetime = new AbortController();
  #leader: string | undefined;
  #opened: ToLeader | undefined;

  constructor(private readonly options: LeaderRelayOptions) {}

  /** For query routes. A later filter may still give the request another endpoint. */
  readonly filter: Filter = (next) => (request) => {
    if (this.options.leaderAhead() && request instanceof Exchange && isCurrentQuery(request))
      request.endpoint = this.#endpointBefore(request.endpoint);
    return next(request);
  };

  /** For named queries. */
  aroundServers(own: Servers): Servers {
    return {
      ...own,
      ask: (query, input, call, wait) => {
        // The relay would go on following a cached answer.
        const to = wait || call.cachedMs !== undefined || call.datacenter ? undefined : this.#wayFor(call);
        if (!to) return own.ask(query, input, call, wait);
        return this.#whileBehind(to.relay.servers.ask(query, input, call)).then(
          (answer) => answer ?? own.ask(query, input, call),
        );
      },
    };
  }

  /** List is left out, since only the server that gave a page is sure to have the state for the next one. */
  aroundService(own: ResourceService): ResourceService {
    const either = <T>(call: Call, use: (service: ResourceService) => Promise<T>): Promise<T> => {
      const to = this.#wayFor(call);
      return to ? this.#whileBehind(use(to.service)).then((answer) => answer ?? use(own)) : use(own);
    };
    return {
      ...own,
      read: (request, call) => either(call, (service) => service.read(request, call)),
      listByOwner: (request, call) => either(call, (service) => service.listByOwner(request, call)),
    };
  }

  /** A route that only checks a permission goes by this server's own copy meanwhile, as it does without a leader. */
  forPermissions(call: Call): Call {
    return this.options.leaderAhead() ? { ...call, consistency: 'stale' } : call;
  }

  close(): void {
    this.#lifetime.abort();
    this.#opened?.relay.close();
    this.#opened?.link.close();
  }

  /** Resolves to nothing if the leader fails, or has not answered by the time that this server has caught up. */
  async #whileBehind<T>(asked: Promise<T>): Promise<T | undefined> {
    const leader = this.#leader;
    const isAnswer = (error: unknown): boolean => hasCode(error, 'not_found') || hasCode(error, 'permission_denied');
    const outcome = asked.then(
      (value) => ({ value }),
      (error: unknown) => (isAnswer(error) ? Promise.reject(error) : { value: undefined }),
    );
    do {
      const settled = await Promise.race([outcome, sleep(RECHECK_MS)]);
      if (settled) return settled.value;
    } while (this.options.leaderAhead() === leader);
    return undefined;
  }

  #endpointBefore(own: Endpoint): Endpoint {
    return {
      estimateCost: (exchange) => (own.estimateCost(exchange) === 'parked' ? 'parked' : 0),
      serve: async (exchange) => {
        const to = this.#wayFor(exchange.call);
        const answer = to && (await this.#whileBehind(this.#ask(to.link, exchange)));
        if (answer) exchange.send(answer, [...exchange.gateway.operatorHeaders]);
        else await own.serve(exchange);
      },
    };
  }

  /** The leader is asked for the present answer. A blocking query that has that already is parked here. */
  async #ask(link: ServerLink, exchange: Exchange): Promise<Encoded | undefined> {
    const blocking = parseBlocking(exchange.target.query, this.options.queryTimes);
    const answer = await forward(link, onwardRequest(exchange, exchange, true));
    if (answer.status === 429 || answer.status >= 500 || (blocking && answer.index <= blocking.index)) return undefined;
    const { isCacheable, accessIndex } = answer;
    return isCacheable
      ? withHeaders(answer, [...cacheHeaders(false), ACCESS_INDEX_HEADER, String(accessIndex)])
      : answer;
  }

  #wayFor({ caller, consistency }: Call): ToLeader | undefined {
    const leader = this.options.leaderAhead();
    // The server port does not let a caller be the system.
    if (!leader || caller.system || consistency === 'stale' || this.#lifetime.signal.aborted) return undefined;
    this.#opened ??= this.#open();
    const { link } = this.#opened;
    // A leader of another release may lack the route, or ignore one of its parameters.
    if (link.book.get(leader)?.tags.build !== this.options.gossip.pool.self.tags.build) return undefined;
    if (this.#leader !== leader) link.disconnect();
    this.#leader = leader;
    return this.#opened;
  }

  #open(): ToLeader {
    const link = new ServerLink({
      ...this.options,
      accepts: ({ id }) => id === this.#leader,
      isOfServer: true,
      channel: 'agent',
      bind: this.options.gossip.config.bind,
      holdMs: HOLD_MS,
    });
    return { link, relay: new Relay(link, this.options), service: remoteService(link, this.#lifetime.signal) };
  }
}

/** Whoever streams is waiting for the batch anyway. */
function isCurrentQuery({ match, target: { query } }: Exchange): boolean {
  const isQuery = match !== undefined && 'query' in match.operation.route;
  return isQuery && !query.has('stream') && (!query.has('stale') || query.has('max_stale'));
}

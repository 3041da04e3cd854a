import type { Cost } from '../filters/request.js';
import { cacheHeaders } from '../gateway/answer-headers.js';
import { readBody } from '../gateway/body.js';
import { header, parseBlocking, type QueryTimes } from '../gateway/common-params.js';
import { isConnectWrite } from '../gateway/endpoints/connect-requests.js';
import type { Endpoint, Exchange } from '../gateway/exchange.js';
import { type Encoded, withHeaders } from '../gateway/response.js';
import { MAX_SNAPSHOT_BYTES, SNAPSHOT_PATH } from '../gateway/snapshot-routes.js';
import { systemClock } from '../lib/time/clock.js';
import type { Backlog } from '../limits/backlog.js';
import { type Authorizer, type Call, SYSTEM_CALL } from '../resource/access.js';
import { demandPermission } from '../resource/access-checker.js';
import { RESTORE_PERMISSION } from '../resource/platform.js';
import type { Servers } from '../resource/servers.js';
import { MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import { forward } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import { AgentCache, type CachedAnswer, parseFreshness } from './agent-cache.js';
import { onwardRequest } from './onward-request.js';
import { RemoteServers } from './remote-servers.js';
import { type Read, SingleFlight, TIME_IS_UP } from './single-flight.js';

/** An operator needs these most when the agent is at its limits, so none of them counts them. */
export const DIAGNOSTIC_PATHS = new Set(['/v1/operator/doctor', '/v1/operator/top']);

export interface RelayOptions {
  readonly queryTimes: QueryTimes;
  /** The largest body that is relayed, except for snapshots. The server applies its own limits too. */
  readonly maxBodyBytes: number;
  readonly backlog: Backlog;
  /** The path of the servers' route that a request's path matches, or the empty string. */
  patternOf?(method: string, rawPath: string): string;
  /** The fingerprint changes when the permissions do. */
  authorizerOf(call: Call, servers: Servers): Promise<(Authorizer & { readonly fingerprint?: string }) | undefined>;
}

/** What a `Relay` may change in a request before it passes that on. */
export type Outgoing = Pick<Exchange, 'token' | 'target'>;

/**
 * Passes HTTP requests on to the servers of one datacenter. On a client agent it serves every path that is not the
 * agent's own. A server has one for each other datacenter, and one for its leader.
 */
export class Relay implements Endpoint {
  /** The server that answers a request applies the rate limits. */
  readonly rateLimitClass = false;
  readonly servers: Servers;
  readonly #singleFlight: SingleFlight;
  readonly #cache: AgentCache;
  readonly #parked = new Set<AbortController>();
  #draining = false;

  constructor(
    private readonly link: ServerLink,
    private readonly options: RelayOptions,
  ) {
    this.#singleFlight = new SingleFlight(link);
    this.#cache = new AgentCache(link, this.#singleFlight);
    this.servers = new RemoteServers(link, this.#singleFlight, this.#cache);
  }

  /** How many blocking queries it has open on a server. */
  get parked(): number {
    return this.#singleFlight.size;
  }

  isWrite({ method, path }: Exchange): boolean {
    return isConnectWrite(path) ?? (method !== 'GET' && method !== 'OPTIONS');
  }

  operationOf({ method, target }: Exchange): string {
    return isConnectWrite(target.path) === undefined
      ? (this.options.patternOf?.(method, target.rawPath) ?? '')
      : target.path;
  }

  estimateCost(exchange: Exchange): Cost | Promise<Cost> {
    if (exchange.method !== 'GET') return this.#receive(exchange);
    if (exchange.target.query.get('index')) return 'parked';
    return DIAGNOSTIC_PATHS.has(exchange.path) ? 'none' : 0;
  }

  async serve(exchange: Exchange): Promise<void> {
    exchange.send(await this.pass(exchange, exchange), [...exchange.gateway.operatorHeaders]);
  }

  /** Resolves to the server's answer. `estimateCost` must have been called, since that reads the body. */
  pass(exchange: Exchange, outgoing: Outgoing): Promise<Encoded> {
    const { method, body } = exchange;
    const read = onwardRequest(exchange, outgoing, this.link.options.isOfServer === true);
    if (method === 'GET') return this.#get(exchange, read, outgoing.token);
    return forward(
      this.link,
      { method, path: read.path, headers: read.headers, body },
      () => whileWanted(exchange).signal,
    );
  }

  drain(): void {
    this.#draining = true;
    for (const waiting of this.#parked) waiting.abort(TIME_IS_UP);
  }

  close(): void {
    this.#cache.close();
    this.#singleFlight.close();
  }

  async #receive(exchange: Exchange): Promise<Cost> {
    const { request, path, token } = exchange;
    const isRestore = path === SNAPSHOT_PATH;
    // Checked before the body is read, so that an unauthorized caller cannot make the agent buffer a snapshot.
    if (isRestore) demandPermission(await this.#authorizerFor(token), RESTORE_PERMISSION);
    const bytes = isRestore ? MAX_SNAPSHOT_BYTES : Math.max(this.options.maxBodyBytes, MAX_MESSAGE_BYTES);
    exchange.body = await readBody(request, this.options.backlog, { bytes });
    return exchange.body.length;
  }

  async #get(exchange: Exchange, described: Read, token: string): Promise<Encoded> {
    const { query, path } = exchange.target;
    // Two readers cannot share a stream.
    if (path === SNAPSHOT_PATH || query.has('stream'))
      return await forward(this.link, described, whileWanted(exchange).signal);
    const blocking = this.#draining ? undefined : parseBlocking(query, this.options.queryTimes);
    // A prepared query's answer has no index, so its cached copy would not notice a change of the caller's permissions.
    const isUnfollowed = query.has('cached') && exchange.target.path.startsWith('/v1/query/');
    const permissions = isUnfollowed ? (await this.#authorizerFor(token))?.fingerprint : undefined;
    const read = permissions ? { ...described, key: described.key + permissions } : described;
    const freshness = parseFreshness(header(exchange.request.headers, 'cache-control'));
    if (!blocking)
      return query.has('cached')
        ? shown(await this.#cache.get(read, freshness))
        : await forward(
            this.link,
            DIAGNOSTIC_PATHS.has(path) ? { ...read, isExempt: true } : read,
            () => whileWanted(exchange).signal,
          );
    const waiting = whileWanted(exchange);
    const cancelTimer = systemClock.after(blocking.waitMs, () => waiting.abort(TIME_IS_UP));
    this.#parked.add(waiting);
    try {
      const first = query.has('cached') ? await this.#cache.get(read, freshness) : undefined;
      if (first && (first.answer.index > blocking.index || first.answer.index === 0)) return shown(first);
      const cached = first && (await this.#cache.after(read, blocking.index, waiting.signal));
      return cached
        ? shown(cached)
        : await this.#singleFlight.wait(read, Math.min(blocking.index, Number.MAX_SAFE_INTEGER), waiting.signal);
    } finally {
      cancelTimer();
      this.#parked.delete(waiting);
    }
  }

  #authorizerFor(token: string): ReturnType<RelayOptions['authorizerOf']> {
    return this.options.authorizerOf({ ...SYSTEM_CALL, caller: { token, system: false } }, this.servers);
  }
}

/** Returns a controller that aborts if the client disconnects before it has its answer. */
function whileWanted({ response }: Exchange): AbortController {
  const wanted = new AbortController();
  if (response.destroyed) wanted.abort();
  else response.once('close', () => response.writableFinished || wanted.abort());
  return wanted;
}

function shown({ answer, isHit, ageMs }: CachedAnswer): Encoded {
  return answer.isCacheable ? withHeaders(answer, cacheHeaders(isHit, Math.floor(ageMs / 1000))) : answer;
}

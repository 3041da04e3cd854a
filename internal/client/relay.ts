import { ResourceService } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Backing, Entrance, Exchange } from '../gateway/backing.js';
import { readBody } from '../gateway/body.js';
import { header, parseBlocking, type QueryTimes } from '../gateway/common-params.js';
import { CONNECT_PREFIX } from '../gateway/platform-backing.js';
import type { Policy } from '../gateway/policy.js';
import { cacheHeaders } from '../gateway/queries.js';
import type { RequestTarget } from '../gateway/request-target.js';
import { type Encoded, send, withHeaders } from '../gateway/response.js';
import { MAX_SNAPSHOT_BYTES, SNAPSHOT_PATH } from '../gateway/snapshot-routes.js';
import { systemClock } from '../lib/time/clock.js';
import type { Backlog } from '../limits/backlog.js';
import { type Authorizer, type Call, SYSTEM_CALL } from '../resource/access.js';
import { demandPermission } from '../resource/gate.js';
import { RESTORE_PERMISSION } from '../resource/platform.js';
import type { Servers } from '../resource/servers.js';
import { isWrite, MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import { type Forwarded, forward } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import { AgentCache, type CachedAnswer, parseFreshness } from './agent-cache.js';
import { onwardRequest } from './onward-request.js';
import { RemoteServers } from './remote-servers.js';
import { type Read, SingleFlight, TIME_IS_UP } from './single-flight.js';

export interface RelayOptions {
  readonly queryTimes: QueryTimes;
  /** The largest body that it passes on, snapshots aside. The server has limits of its own. */
  readonly maxBodyBytes: number;
  readonly backlog: Backlog;
  authorizerOf(call: Call, servers: Servers): Promise<Authorizer | undefined>;
}

/**
 * Passes requests on to the servers of one datacenter. It stands behind a client agent's gateway, and is a server's way
 * to another datacenter.
 */
export class Relay implements Backing {
  readonly run: Backing['run'];
  readonly ask: Backing['ask'];
  readonly perform: Backing['perform'];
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
    const servers = new RemoteServers(link, this.#singleFlight, this.#cache);
    this.run = servers.run.bind(servers);
    this.ask = servers.ask.bind(servers);
    this.perform = servers.perform.bind(servers);
  }

  /** How many blocking queries it has on a server. */
  get parked(): number {
    return this.#singleFlight.size;
  }

  readonly standing: Backing['standing'] = () => ({ leading: false, leaderKnown: true, lastContactMs: 0 });
  readonly authorizerOf: Backing['authorizerOf'] = (call) => this.options.authorizerOf(call, this);
  readonly extensions = (): never[] => [];
  readonly awaitCopies = hasNoState;
  readonly stream = hasNoState;
  readonly read = hasNoState;
  readonly answer = hasNoState;

  /** A request for another datacenter is passed on like any other: the servers know the way. */
  readonly elsewhere: Backing['elsewhere'] = (_, exchange, entrance) => this.pass(exchange, entrance);

  async unrouted(exchange: Exchange, entrance: Entrance, policy: Policy): Promise<void> {
    const { request, response, target } = exchange;
    if (isAWrite(request.method, target)) policy.checkWrite(request.socket);
    await send(response, await this.pass(exchange, entrance), [...policy.headers]);
  }

  async pass(exchange: Exchange, entrance: Entrance): Promise<Encoded> {
    const read = onwardRequest(exchange, entrance, this.link.options.isRemoteDatacenter === true);
    if (exchange.request.method !== 'GET') return await this.#send(exchange, read);
    const { backlog } = this.options;
    const leave = exchange.target.query.get('index') ? backlog.park() : backlog.enter();
    return await this.#get(exchange, read).finally(leave);
  }

  drain(): void {
    this.#draining = true;
    for (const patience of this.#parked) patience.abort(TIME_IS_UP);
  }

  close(): void {
    this.#cache.close();
    this.#singleFlight.close();
  }

  async #send(exchange: Exchange, described: Forwarded): Promise<Encoded> {
    const { request, target } = exchange;
    // Asked before the body is read, so that only a caller who may restore can have a snapshot held in memory.
    if (target.path === SNAPSHOT_PATH) demandPermission(await this.#authorizerFor(exchange), RESTORE_PERMISSION);
    const bytes =
      target.path === SNAPSHOT_PATH ? MAX_SNAPSHOT_BYTES : Math.max(this.options.maxBodyBytes, MAX_MESSAGE_BYTES);
    const body = await readBody(request, this.options.backlog, { bytes });
    const leave = this.options.backlog.enter(body.length);
    return await forward(
      this.link,
      { ...described, method: request.method ?? '', body },
      whileWanted(exchange).signal,
    ).finally(leave);
  }

  async #get(exchange: Exchange, described: Read): Promise<Encoded> {
    const { query, path } = exchange.target;
    // Two readers cannot share a stream.
    if (path === SNAPSHOT_PATH || query.has('stream'))
      return await forward(this.link, described, whileWanted(exchange).signal);
    const blocking = this.#draining ? undefined : parseBlocking(query, this.options.queryTimes);
    // A prepared query's answer has no index by which its copy could follow the caller's permissions.
    const isUnfollowed = query.has('cached') && exchange.target.path.startsWith('/v1/query/');
    const permissions = isUnfollowed ? (await this.#authorizerFor(exchange))?.fingerprint : undefined;
    const read = permissions ? { ...described, key: described.key + permissions } : described;
    const freshness = parseFreshness(header(exchange.request.headers, 'cache-control'));
    const patience = whileWanted(exchange);
    if (!blocking)
      return query.has('cached')
        ? shown(await this.#cache.get(read, freshness))
        : await forward(this.link, read, patience.signal);
    const cancelTimer = systemClock.after(blocking.waitMs, () => patience.abort(TIME_IS_UP));
    this.#parked.add(patience);
    try {
      const first = query.has('cached') ? await this.#cache.get(read, freshness) : undefined;
      if (first && (first.answer.index > blocking.index || first.answer.index === 0)) return shown(first);
      const cached = first && (await this.#cache.after(read, blocking.index, patience.signal));
      return cached
        ? shown(cached)
        : await this.#singleFlight.wait(read, Math.min(blocking.index, Number.MAX_SAFE_INTEGER), patience.signal);
    } finally {
      cancelTimer();
      this.#parked.delete(patience);
    }
  }

  #authorizerFor({ token }: Exchange): Promise<Authorizer | undefined> {
    return this.authorizerOf({ ...SYSTEM_CALL, caller: { token, system: false } });
  }
}

function hasNoState(): never {
  throw new Error('a client agent holds no state: its routes can only run commands and ask queries');
}

/** Connect reads by POST too, so the RPC says what is a write. */
function isAWrite(method: string | undefined, { path }: RequestTarget): boolean {
  const rpc = ResourceService.methods.find(({ name }) => path === CONNECT_PREFIX + name);
  return rpc ? isWrite(rpc) : method !== 'GET' && method !== 'OPTIONS';
}

/** It aborts if the client goes before it has had its answer. */
function whileWanted({ response }: Exchange): AbortController {
  const wanted = new AbortController();
  response.once('close', () => response.writableFinished || wanted.abort());
  return wanted;
}

function shown({ answer, isHit, ageMs }: CachedAnswer): Encoded {
  return answer.isCacheable ? withHeaders(answer, cacheHeaders(isHit, Math.floor(ageMs / 1000))) : answer;
}

import type { IncomingHttpHeaders } from 'node:http';
import { ResourceService } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Backing, Exchange } from '../../gateway/backing.js';
import { readBody } from '../../gateway/body.js';
import { header, parseBlocking, type QueryTimes } from '../../gateway/common-params.js';
import { CONNECT_PREFIX } from '../../gateway/platform-backing.js';
import type { Policy } from '../../gateway/policy.js';
import { cacheHeaders } from '../../gateway/queries.js';
import type { RequestTarget } from '../../gateway/request-target.js';
import { type Encoded, send, withHeaders } from '../../gateway/response.js';
import { MAX_SNAPSHOT_BYTES, SNAPSHOT_PATH } from '../../gateway/snapshot-routes.js';
import { systemClock } from '../../lib/clock.js';
import type { Metrics } from '../../lib/metrics.js';
import { type Authorizer, type Call, SYSTEM_CALL } from '../../resource/access.js';
import { demandPermission } from '../../resource/gate.js';
import { RESTORE_PERMISSION } from '../../resource/platform.js';
import type { Servers } from '../../resource/servers.js';
import { isWrite, MAX_MESSAGE_BYTES } from '../../resource/service/service.js';
import { ADDRESS_HEADER, NODE_HEADER } from './agent-door.js';
import { type Copied, Copies, parseFreshness } from './copies.js';
import { Flights, TIME_IS_UP } from './flights.js';
import { type Forwarded, forward } from './forwarding.js';
import { RemoteServers } from './remote-servers.js';
import type { ServerLink } from './server-link.js';

/** With the token, these say who asks, and so tell one read from another. */
const CALLER_HEADERS = ['x-consul-namespace', 'x-consul-partition', 'x-forwarded-for'];
const OTHER_HEADERS = /^(content-(type|encoding)|x-consul-.*|connect-.*|grpc-.*|x-grpc-web)$/;

export interface RelayOptions {
  readonly node: string;
  readonly queryTimes: QueryTimes;
  /** The largest body that it passes on, snapshots aside. The server has limits of its own. */
  readonly maxBodyBytes: number;
  readonly metrics: Metrics;
  authorizerOf(call: Call, servers: Servers): Promise<Authorizer | undefined>;
}

/** What stands behind a client agent's gateway: each request that the agent cannot answer itself goes to a server. */
export class Relay implements Backing {
  readonly run: Backing['run'];
  readonly ask: Backing['ask'];
  readonly #flights: Flights;
  readonly #copies: Copies;
  readonly #parked = new Set<AbortController>();
  #draining = false;

  constructor(
    private readonly link: ServerLink,
    private readonly options: RelayOptions,
  ) {
    this.#flights = new Flights(link);
    this.#copies = new Copies(link, this.#flights);
    const servers = new RemoteServers(link, this.#flights, this.#copies);
    this.run = servers.run.bind(servers);
    this.ask = servers.ask.bind(servers);
    options.metrics.gauge({
      name: 'client.parked',
      help: 'Blocking queries that this agent has on a server',
      read: () => this.#flights.size,
    });
  }

  readonly standing: Backing['standing'] = () => ({ leading: false, leaderKnown: true, lastContactMs: 0 });
  readonly authorizerOf: Backing['authorizerOf'] = (call) => this.options.authorizerOf(call, this);
  readonly extensions = (): never[] => [];
  readonly read = hasNoState;
  readonly answer = hasNoState;

  async unrouted(exchange: Exchange, policy: Policy): Promise<void> {
    const { request, response, target } = exchange;
    if (isAWrite(request.method, target)) policy.checkWrite(request.socket);
    const answer = await (request.method === 'GET' ? this.#get(exchange) : this.#pass(exchange));
    await send(response, answer, [...policy.headers]);
  }

  drain(): void {
    this.#draining = true;
    for (const patience of this.#parked) patience.abort(TIME_IS_UP);
  }

  close(): void {
    this.#copies.close();
    this.#flights.close();
  }

  async #pass(exchange: Exchange): Promise<Encoded> {
    const { request, target } = exchange;
    // A stranger is not to have a gigabyte held in memory.
    if (target.path === SNAPSHOT_PATH) demandPermission(await this.#authorizerFor(exchange), RESTORE_PERMISSION);
    const bytes =
      target.path === SNAPSHOT_PATH ? MAX_SNAPSHOT_BYTES : Math.max(this.options.maxBodyBytes, MAX_MESSAGE_BYTES);
    const body = await readBody(request, { bytes });
    return await forward(
      this.link,
      { ...this.#describe(exchange), method: request.method ?? '', body },
      whileWanted(exchange).signal,
    );
  }

  async #get(exchange: Exchange): Promise<Encoded> {
    const { query } = exchange.target;
    // A snapshot is a stream, which two readers cannot share.
    const blocking =
      this.#draining || exchange.target.path === SNAPSHOT_PATH
        ? undefined
        : parseBlocking(query, this.options.queryTimes);
    const read = this.#describe(exchange);
    // A prepared query's answer has no index by which its copy could follow the caller's permissions.
    if (query.has('cached') && exchange.target.path.startsWith('/v1/query/'))
      read.key += (await this.#authorizerFor(exchange))?.fingerprint ?? '';
    const freshness = parseFreshness(header(exchange.request.headers, 'cache-control'));
    const patience = whileWanted(exchange);
    if (!blocking)
      return query.has('cached')
        ? shown(await this.#copies.get(read, freshness))
        : await forward(this.link, read, patience.signal);
    const cancelTimer = systemClock.after(blocking.waitMs, () => patience.abort(TIME_IS_UP));
    this.#parked.add(patience);
    try {
      const first = query.has('cached') ? await this.#copies.get(read, freshness) : undefined;
      if (first && (first.answer.index > blocking.index || first.answer.index === 0)) return shown(first);
      const copied = first && (await this.#copies.after(read, blocking.index, patience.signal));
      return copied
        ? shown(copied)
        : await this.#flights.wait(read, Math.min(blocking.index, Number.MAX_SAFE_INTEGER), patience.signal);
    } finally {
      cancelTimer();
      this.#parked.delete(patience);
    }
  }

  #authorizerFor({ token }: Exchange): Promise<Authorizer | undefined> {
    return this.authorizerOf({ ...SYSTEM_CALL, caller: { token, system: false } });
  }

  #describe({ request, target, pretty, token }: Exchange): Forwarded & { key: string } {
    const kept = target.search.split('&').filter((pair) => pair !== '' && !/^(index|wait)(=|$)/.test(pair));
    const search = [...kept, ...(pretty ? ['pretty'] : [])].join('&');
    const path = search ? `${target.rawPath}?${search}` : target.rawPath;
    const address = request.socket.remoteAddress?.replace(/^::ffff:/, '') ?? '';
    const headers = {
      ...passedOn(request.headers),
      ...(token && !target.query.get('token') && { 'x-consul-token': token }),
      [NODE_HEADER]: Buffer.from(this.options.node).toString('base64url'),
      [ADDRESS_HEADER]: address,
    };
    // Only a prepared query's answer can depend on the address that asks.
    const asker = target.path.startsWith('/v1/query/') ? address : '';
    return {
      method: 'GET',
      path,
      headers,
      key: JSON.stringify([path, asker, token, CALLER_HEADERS.map((name) => request.headers[name])]),
    };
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

function passedOn(headers: IncomingHttpHeaders): Record<string, string> {
  const names = Object.keys(headers).filter((name) => CALLER_HEADERS.includes(name) || OTHER_HEADERS.test(name));
  return Object.fromEntries(names.map((name) => [name, header(headers, name)]));
}

/** It aborts if the client goes before it has had its answer. */
function whileWanted({ response }: Exchange): AbortController {
  const wanted = new AbortController();
  response.once('close', () => response.writableFinished || wanted.abort());
  return wanted;
}

function shown({ answer, isHit, ageMs }: Copied): Encoded {
  return answer.isCacheable ? withHeaders(answer, cacheHeaders(isHit, Math.floor(ageMs / 1000))) : answer;
}

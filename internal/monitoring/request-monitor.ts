// Measures every request for the metrics and for `praetor operator top`, and hands it to the request log.
import type { RequestObserver } from '../filters/observe.js';
import type { Origin, Request } from '../filters/request.js';
import { COMMAND_PATH, PROCEDURE_PATH, QUERY_PATH } from '../gateway/call-routes.js';
import type { Account } from '../lib/telemetry/account.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { Series } from '../telemetry/series.js';
import type { LoadNames, LoadTable } from './load-table.js';
import { hasFailed, type RequestLog } from './request-log.js';

const MOST_UNBOOKED_MS = 1;
const KV_PATH = '/v1/kv/';
const KV_SUBJECT = /^kv\.v1\.Entry\/[^/]*\//;
const CALL_ROUTES = new Set([COMMAND_PATH, PROCEDURE_PATH, QUERY_PATH].map((path) => `${path}:name`));
const KNOWN_METHODS = new Set(['GET', 'PUT', 'POST', 'DELETE', 'PATCH', 'HEAD', 'OPTIONS']);

export interface RequestMonitorOptions {
  /** The server port is 'agents'. Its requests were HTTP, gRPC or DNS requests on another agent. */
  readonly port: 'clients' | 'agents';
  readonly node: string;
  readonly metrics: Metrics;
  readonly load: LoadTable;
  readonly log: RequestLog;
}

/** One kind of request. */
interface Operation {
  readonly route: string;
  readonly timer: Series | undefined;
}

/** It holds names, and not the request, because a cached answer may keep it. */
class RequestAccount implements Account, LoadNames {
  startedAt = 0;
  /** When work for it last ended. */
  workedAt = 0;
  #hasEnded = false;
  /** Short charges after the first are gathered here, since each visit to the table costs time too. */
  #unbookedMs = 0;

  constructor(
    private readonly load: LoadTable,
    readonly address: string,
    readonly source: string,
    readonly token: string,
    readonly route: string,
    public keyPrefix: string | undefined,
    readonly timer: Series | undefined,
  ) {}

  /** The first charge counts the request, so a parked query or a stream shows from its start. */
  charge(start: number, end: number): void {
    const isFirst = this.startedAt === 0;
    this.startedAt ||= start;
    this.workedAt = end;
    this.#unbookedMs += end - start;
    if (isFirst || this.#hasEnded || this.#unbookedMs > MOST_UNBOOKED_MS) this.#book(isFirst ? 1 : 0);
  }

  end(): void {
    this.#hasEnded = true;
    if (this.#unbookedMs > 0) this.#book(0);
  }

  #book(requests: number): void {
    this.load.add(this, requests, this.#unbookedMs, this.workedAt);
    this.#unbookedMs = 0;
  }
}

export class RequestMonitor implements RequestObserver<RequestAccount> {
  readonly #operations = new Map<string, Map<string, Operation>>();
  /** All requests of this port but HTTP's and DNS's. */
  readonly #calls: Series;
  readonly #dnsTimers: Readonly<Record<string, Series>>;

  constructor(private readonly options: RequestMonitorOptions) {
    const { port, metrics, node } = options;
    this.#calls = metrics.counter(port === 'agents' ? 'rpc.request' : 'grpc.server.request.count');
    this.#dnsTimers = {
      domain: metrics.timer('dns.domain_query', { node }),
      ptr: metrics.timer('dns.ptr_query', { node }),
    };
  }

  begin(request: Request): RequestAccount {
    const { port, node, load } = this.options;
    const { origin, protocol, token } = request;
    const [address, source] = [origin.address, sourceName(origin, node)];
    if (protocol === 'dns') return new RequestAccount(load, address, source, token, 'DNS', undefined, undefined);
    if (port === 'agents' || protocol === 'rpc') this.#calls.add();
    const { operation } = request;
    const { route, timer } = this.#operationOf(protocol, request.method, operation);
    const shown = port === 'agents' && CALL_ROUTES.has(operation) ? (request.path ?? '') : route;
    return new RequestAccount(load, address, source, token, shown, keyPrefixOf(request), timer);
  }

  /** A call by the Connect protocol shows its key only once its message has been decoded. */
  nested(request: Request, account: RequestAccount): void {
    account.keyPrefix = keyPrefixOf(request);
    if (account.keyPrefix !== undefined) this.options.load.countKeyPrefix(account.keyPrefix);
  }

  end(request: Request, account: RequestAccount, isLater: boolean): void {
    const { port, metrics, log } = this.options;
    const { protocol, status } = request;
    account.end();
    const ms = (isLater ? performance.now() : account.workedAt) - account.startedAt;
    (protocol === 'dns' ? this.#dnsTimers[request.operation] : account.timer)?.add(ms);
    // An agent logs the refusals of its own work itself, and it also asks about tokens that it has just refused.
    if (hasFailed(request) && !(request.isBackground && status === 403)) {
      if (port === 'agents') metrics.counter('rpc.request_error').add();
      metrics
        .counter('request.errors', { protocol: protocol === 'rpc' ? 'grpc' : protocol, status: `${status}` })
        .add();
      log.failed(request);
    }
    if (log.isVerbose) log.answered(request, ms);
  }

  #operationOf(protocol: 'http' | 'rpc', given: string, operation: string): Operation {
    const known = this.#operations.get(operation)?.get(given);
    if (known) return known;
    // HTTP/2 takes any word as a method.
    if (protocol === 'http' && given !== 'OTHER' && !KNOWN_METHODS.has(given))
      return this.#operationOf(protocol, 'OTHER', operation);
    const { port, metrics } = this.options;
    const made =
      protocol === 'rpc'
        ? { route: `gRPC ${given}`, timer: metrics.timer('grpc.server.time', { method: given }) }
        : {
            route: `${given} ${operation || '(no route)'}`,
            timer:
              port === 'clients' ? metrics.timer('api.http', { method: given, path: pathLabel(operation) }) : undefined,
          };
    this.#operations.set(operation, (this.#operations.get(operation) ?? new Map()).set(given, made));
    return made;
  }
}

/** The client's address, and then the agent that it called, if that is another one: by name, or else by address. */
function sourceName({ node, address, source }: Origin, ownNode: string): string {
  return node === ownNode && address === source ? address : `${address} ${node || source}`;
}

/** Splits what `sourceName` has joined. The address is empty for an agent's own work, and on a Unix socket. */
export function parseSourceName(name: string): { address: string; agent: string | undefined } {
  const space = name.indexOf(' ');
  return space < 0
    ? { address: name, agent: undefined }
    : { address: name.slice(0, space), agent: name.slice(space + 1) };
}

/** As in Consul, the path up to its first parameter: "/v1/kv/*key" gives "v1_kv_". */
function pathLabel(pattern: string): string {
  return pattern
    .replace(/[:*].*/, '')
    .slice(1)
    .replaceAll('/', '_');
}

/** A key's first two folders, or all of a key that is in none. */
function keyPrefixOf(request: Request): string | undefined {
  if (request.protocol === 'http')
    return request.path?.startsWith(KV_PATH) ? prefixFrom(request.path, KV_PATH.length) : undefined;
  const [subject = ''] = request.summary().subjects;
  const start = KV_SUBJECT.exec(subject)?.[0].length;
  return start === undefined ? undefined : prefixFrom(subject, start);
}

function prefixFrom(text: string, start: number): string {
  const first = text.indexOf('/', start);
  return first < 0 ? text.slice(start) : text.slice(start, Math.max(first, text.indexOf('/', first + 1)) + 1);
}

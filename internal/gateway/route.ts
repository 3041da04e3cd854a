import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Steps } from '../lib/async/steps.js';
import type { Json } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';
import type { Permission } from '../resource/access.js';
import type { CallContext } from '../resource/call-context.js';
import type { Query, ResourceType, View } from '../resource/contracts.js';
import type { Resource } from '../storage/resource.js';
import type { Param } from './params.js';
import type { Reply } from './reply.js';

export type ParamSpecs = Readonly<Record<string, Param<unknown>>>;

type PathNames<Path extends string> = Path extends `${string}/:${infer Name}/${infer Rest}`
  ? Name | PathNames<`/${Rest}`>
  : Path extends `${string}/${':' | '*'}${infer Name}`
    ? Name
    : never;

/** A route's path parameters and query parameters, by name. */
export type Params<Path extends string, Specs extends ParamSpecs> = { readonly [name in PathNames<Path>]: string } & {
  readonly [name in keyof Specs]: ReturnType<Specs[name]>;
};

interface RouteBase<Path extends string, Specs extends ParamSpecs> {
  /** ":name" matches one segment, and a final "*name" all the rest. Both are decoded exactly once. */
  readonly path: Path;
  /** One line, for the reference. */
  readonly summary: string;
  /** The route's own query parameters. The gateway handles tokens, namespaces, consistency and blocking. */
  readonly params?: Specs;
  /** Whether the route takes ?cached. A client agent then answers from its cache. */
  readonly cached?: boolean;
  /**
   * The class of rate limit that counts it besides the overall limits, such as "kv", or a function that gives that from
   * the path's parameters. With false no limit counts it, unless its handler calls `chargeRateLimit`.
   */
  readonly rateLimitClass?: string | false | ClassOfPath;
  /**
   * Which datacenter answers it. By default that is the one that ?dc names. 'local' ignores ?dc. With 'primary', a
   * secondary datacenter forwards it to the primary one, and answers a write once that has been replicated back.
   */
  readonly datacenter?: 'requested' | 'local' | 'primary';
}

type ClassOfPath = (pathParams: Readonly<Record<string, string | undefined>>) => string | undefined;

/**
 * Streams the resources of one type under a prefix. The cost of a change does not depend on the number of resources.
 */
export interface ResourceStream {
  readonly type: ResourceType;
  readonly prefix: string;
  readonly matches?: ((resource: Resource) => boolean) | undefined;
  /** A change of status or metadata alone sends no event. */
  readonly ignoresStatus?: boolean;
  /** If given, the snapshot is an object with the list in this field. Otherwise it is the list. */
  readonly snapshotField?: string;
  render(resource: Resource): Json;
  renderDeleted(resource: Resource): Json;
}

/** Streams the `list` that a query route replies with. After each change it is compared with the last, item by item. */
export interface ListStream {
  /** What identifies an item. */
  keyOf(item: Json): string;
}

/** A GET whose answer is a function of the state. The gateway caches it, gives it an index, and lets it block. */
export interface QueryRoute<Path extends string = string, Specs extends ParamSpecs = ParamSpecs>
  extends RouteBase<Path, Specs> {
  /**
   * Set it if the answer shows only resources' data. A change of status or metadata then leaves the cached answer
   * valid.
   */
  readonly ignoresStatus?: boolean;
  query(view: View, params: Params<Path, Specs>): Reply;
  /** Lets it take ?stream, for server-sent events: a snapshot, and then the changes. It throws to refuse. */
  stream?(view: View, params: Params<Path, Specs>): ResourceStream | ListStream;
}

/** A route that is not a blocking query. */
export interface HandlerRoute<Path extends string = string, Specs extends ParamSpecs = ParamSpecs>
  extends RouteBase<Path, Specs> {
  readonly method: 'GET' | 'PUT' | 'POST' | 'PATCH' | 'DELETE';
  /**
   * A permission that is checked before the body is read. It is for a route that is not about resources, since types
   * check access themselves.
   */
  readonly requires?: Pick<Permission, 'kind' | 'access'> & { readonly name?: string };
  /** A longer body gets a 413 that names `setting`. 512 KiB by default. */
  readonly bodyLimit?: { readonly bytes: number; readonly setting?: string };
  handle(request: RouteRequest, params: Params<Path, Specs>): Reply | Promise<Reply>;
  /** Lets a GET take ?stream, for server-sent events: a snapshot, and then the changes. It throws to refuse. */
  stream?(view: View, params: Params<Path, Specs>): ResourceStream;
}

/** A row of the route table. */
export type Route = QueryRoute | HandlerRoute;

/** A request, with its body read. It runs commands and queries as its caller. */
export interface RouteRequest extends CallContext {
  /** True if the request accepts an answer from a server that is behind, or has no leader. */
  readonly stale: boolean;
  readonly body: Uint8Array;
  /** The node of the agent that the client called, which may be a client agent, and the client's IP address. */
  readonly origin: { readonly node: string; readonly address: string };
  /** Aborts when the client has gone, or the agent is stopping. */
  readonly signal: AbortSignal;
  /** Empty if it is absent. */
  header(name: string): string;
  /** Decodes the body as JSON, whatever its Content-Type. */
  json<T>(shape: Shape<T>): T;
  /** As `ask`, but it blocks as ?index and ?wait say, and the reply gets the answer's X-Consul-Index. */
  askBlocking<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** For an exempt route, once its body has shown what it does. It throws if the request is over a rate limit. */
  chargeRateLimit(access: 'read' | 'write', rateLimitClass?: string): void;
  /**
   * As `read`, for a query that may be long: a generator that yields every few hundred resources. It runs on a copy of
   * the state, in turn with other callers' long queries.
   */
  readInSlices<T>(query: (view: View) => Steps<T>): Promise<T>;
  /** Adds to the request's line in the audit log: what it was about, or that ACLs refused it despite its status. */
  audit(facts: { readonly subjects?: readonly string[]; readonly wasDenied?: boolean }): void;
}

/** Defines a blocking query on the HTTP port. */
export function defineQueryRoute<Path extends string, Specs extends ParamSpecs = Record<never, never>>(
  route: QueryRoute<Path, Specs>,
): Route {
  return route;
}

/** Defines a route on the HTTP port that is not a blocking query. */
export function defineRoute<Path extends string, Specs extends ParamSpecs = Record<never, never>>(
  route: HandlerRoute<Path, Specs>,
): Route {
  return route;
}

export function methodOf(route: Route): HandlerRoute['method'] {
  return 'query' in route ? 'GET' : route.method;
}

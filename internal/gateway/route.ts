import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Subscribe } from '../lib/async/listeners.js';
import type { Json } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';
import type { Call, Permission } from '../resource/access.js';
import type { Command, Query, ResourceType, View } from '../resource/contracts.js';
import type { ExtensionPoint } from '../resource/extension.js';
import type { Procedure } from '../resource/servers.js';
import type { Resource } from '../storage/resource.js';
import type { Param } from './params.js';
import type { Reply } from './reply.js';

type ParamSpecs = Readonly<Record<string, Param<unknown>>>;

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
  /** Its own query parameters. Tokens, namespaces, consistency and blocking are the gateway's. */
  readonly params?: Specs;
  /** It takes ?cached: a client agent then answers from a copy of its own. */
  readonly cached?: boolean;
  /** @internal The class of rate limit that it counts under, beside the overall ones: "kv", say. "exempt" is not counted here. */
  readonly budget?: string;
  /** @internal The same, where that depends on its path. */
  budgetOf?(params: Readonly<Record<string, unknown>>): string | undefined;
  /** @internal Agents call it on the server port, and say whether that is for their own upkeep. Their callers cannot. */
  readonly isForAgents?: boolean;
  /** @internal What ?stream follows on a GET. It is called once, and throws to refuse. */
  stream?(view: View, params: Params<Path, Specs>): ResourceStream | AnswerStream;
  /** @internal It is answered where it is asked, whatever ?dc says. */
  readonly ignoresDatacenter?: boolean;
  /** @internal A secondary datacenter has the primary one answer it. */
  readonly inPrimary?: boolean;
}

/** @internal A stream of the resources under a prefix. A change costs the same however many there are. */
export interface ResourceStream {
  readonly type: ResourceType;
  readonly prefix: string;
  readonly matches?: ((resource: Resource) => boolean) | undefined;
  readonly ignoresStatus?: boolean;
  /** The JSON before and after the items of a snapshot, if that is no plain list. */
  readonly around?: readonly [string, string];
  render(resource: Resource): Json;
  renderGone(resource: Resource): Json;
}

/** @internal A stream of the `list` that a query route answers with, which is compared item by item after each change. */
export interface AnswerStream {
  keyOf(item: Json): string;
}

/** A GET whose answer is a function of the state. The gateway caches it, gives it an index, and lets it block. */
export interface QueryRoute<Path extends string = string, Specs extends ParamSpecs = ParamSpecs>
  extends RouteBase<Path, Specs> {
  /** @internal It shows only resources' data, so a change of status or metadata need not have it evaluated again. */
  readonly ignoresStatus?: boolean;
  query(view: View, params: Params<Path, Specs>): Reply;
}

/** Any other route. */
export interface HandlerRoute<Path extends string = string, Specs extends ParamSpecs = ParamSpecs>
  extends RouteBase<Path, Specs> {
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  /** Checked before the body is read. For a route about what is no resource, since types guard themselves. */
  readonly requires?: Pick<Permission, 'kind' | 'access'> & { readonly name?: string };
  /** A longer body gets a 413 that names `setting`. 512 KiB by default. */
  readonly bodyLimit?: { readonly bytes: number; readonly setting?: string };
  handle(request: RouteRequest, params: Params<Path, Specs>): Reply | Promise<Reply>;
}

/** A row of the route table. */
export type Route = QueryRoute | HandlerRoute;

/** A request, with its body read. */
export interface RouteRequest {
  /** @internal */
  readonly call: Call;
  /** True if the request accepts an answer from a server that is behind, or has no leader. */
  readonly stale: boolean;
  readonly body: Uint8Array;
  /** @internal The node of the agent that the client called, and the client's IP address. */
  readonly entrance: { readonly node: string; readonly address: string };
  /** @internal The address that the client connected to. */
  readonly localAddress: string;
  /** Aborts when the client has gone, or the agent is stopping. */
  readonly signal: AbortSignal;
  /** Empty if it is absent. */
  header(name: string): string;
  /** Decodes the body as JSON, whatever its Content-Type. */
  json<T>(shape: Shape<T>): T;
  /** Runs a command as the request's caller, in its namespace. */
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** Runs a named query likewise. Its answer is shared with other callers, and must not be changed. */
  ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** @internal The same, but it blocks as ?index and ?wait say, and the reply gets the answer's index. */
  follow<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** @internal Runs a job with a signal that aborts once ?wait has passed. */
  withinWait<T>(job: (signal: AbortSignal) => Promise<T>): Promise<T>;
  /** Runs a function of the state once, with the consistency that the request asks for. */
  read<T>(query: (view: View) => T): Promise<T>;
  /** What the loaded modules have added to an extension point. */
  extensions<T>(point: ExtensionPoint<T>): readonly T[];
  /** @internal Runs a procedure likewise. */
  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** @internal For a datacenter that a body names. None, or an empty name, is this one. */
  inDatacenter(name: string | undefined): Pick<RouteRequest, 'run'>;
  /** @internal Nothing in the primary datacenter itself. */
  readonly primary: Pick<RouteRequest, 'run'> | undefined;
  /** @internal Counts it against the rate limits, for an exempt route that knows best what it does. */
  charge(budget: string | undefined, isWrite: boolean): void;
  /** @internal Tells the audit log what the path and the status do not. */
  audit(facts: { readonly subjects?: readonly string[]; readonly wasDenied?: boolean }): void;
  /** @internal The caller's permissions as they are now, or another token's, for what is no resource. */
  guard(token?: string): Promise<Guard>;
  /** @internal For a route that judges its caller by something other than a token. Only on a server. */
  readonly system: Pick<RouteRequest, 'run' | 'read'>;
  /** @internal Waits, for as long as ?wait allows, for something that has no index. */
  blockUntil(holds: () => boolean, changes: Subscribe<unknown>): Promise<void>;
}

/** @internal */
export interface Guard {
  /** The request's, or else its token's. */
  readonly namespace: string;
  /** Throws unless the caller has this permission. */
  demand(permission: Permission): void;
  /** Those of the items that the caller may see. */
  readable<T>(items: readonly T[], permissionFor: (item: T) => Permission): T[];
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

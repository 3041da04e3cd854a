import type { Authorizer, Call } from '../resource/access.js';
import type { View } from '../resource/contracts.js';
import type { ExtensionPoint } from '../resource/extension.js';
import type { ReadSet } from '../resource/read-set.js';
import type { Servers } from '../resource/servers.js';
import type { LeaderStatus } from '../storage/backend.js';
import type { HttpRequest, HttpResponse } from './messages.js';
import type { Policy } from './policy.js';
import type { Reply } from './reply.js';
import type { RequestTarget } from './request-target.js';
import type { Encoded } from './response.js';
import type { Params, QueryRoute, Route } from './route.js';

/** Where a request entered the cluster. */
export interface Entrance {
  /** The node of the agent that took it. */
  readonly node: string;
  /** The IP address that it came from. */
  readonly address: string;
  /** That of the connection on which it came here, which may be an agent's. Rate limits go by this. */
  readonly source: string;
}

/** A request, and all that the gateway has read of it before it looks for a route. */
export interface Exchange {
  readonly request: HttpRequest;
  readonly response: HttpResponse;
  readonly target: RequestTarget;
  readonly pretty: boolean;
  /** Its own, or else the agent's default one. */
  readonly token: string;
  /** What it is about, for the audit log, if its path does not say. */
  subjects?: readonly string[];
  /** It was refused by the ACLs, though its status does not say so. */
  wasDenied?: boolean;
}

/** A request that has found its route. */
export interface Routed extends Exchange {
  /** The one that observers were given. */
  readonly exchange: Exchange;
  readonly params: Params<string, Record<never, never>>;
  readonly call: Call;
}

/** What stands behind a gateway: on a server its platform, and on a client agent the way to the servers. */
export interface Backing extends Servers {
  standing(): LeaderStatus;
  /** For what is no resource. It rejects if the token is refused, and works without a leader. */
  authorizerOf(call: Call): Promise<Authorizer | undefined>;
  extensions<T>(point: ExtensionPoint<T>): readonly T[];
  read<T>(query: (view: View) => T, call: Call, readSet: ReadSet): Promise<T>;
  answer(route: QueryRoute, routed: Routed): Encoded | Promise<Encoded>;
  /** Answers ?stream, until the signal aborts. */
  stream(route: Route, routed: Routed, signal: AbortSignal): Promise<Reply>;
  /** Has a request answered by another datacenter. */
  elsewhere(datacenter: string, exchange: Exchange, entrance: Entrance): Promise<Encoded>;
  /** Resolves once what was just written in the primary datacenter can be read here, or is not likely to be soon. */
  awaitCopies(): Promise<void>;
  /** Takes a request that matches none of the gateway's routes, or returns nothing to have it refused. */
  unrouted(exchange: Exchange, entrance: Entrance, policy: Policy): Promise<void> | undefined;
  /** Answers all that are parked, and parks no more. */
  drain(): void;
}

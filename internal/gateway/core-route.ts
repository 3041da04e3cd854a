// Routes of the platform itself, such as /api and /v1/agent. They belong to no module, since they serve every type, or
// are about one machine and run on client agents too.
import type { Subscribe } from '../lib/async/listeners.js';
import type { Call, Permission } from '../resource/access.js';
import type { Reply } from './reply.js';
import type { HandlerRoute, ParamSpecs, Params, Route, RouteRequest } from './route.js';

export interface CoreRequest extends RouteRequest {
  readonly call: Call;
  /** The address that the client connected to. */
  readonly localAddress: string;
  /** The caller's current permissions. It works on a client agent, and without a leader. */
  guard(): Promise<Guard>;
  /** Runs a task with a signal that aborts once ?wait has passed. */
  withinWait<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T>;
  /** Waits until a condition holds or ?wait has passed. It is for data that has no index. */
  blockUntil(holds: () => boolean, changes: Subscribe<unknown>): Promise<void>;
}

/** Checks a caller's access to things that are not resources. */
export interface Guard {
  /** The request's namespace, or else that of its token. */
  readonly namespace: string;
  /** Throws unless the caller has this permission. */
  demand(permission: Permission): void;
  /** Those of the items that the caller may see. */
  readable<T>(items: readonly T[], permissionFor: (item: T) => Permission): T[];
}

interface CoreRoute<Path extends string, Specs extends ParamSpecs> extends HandlerRoute<Path, Specs> {
  /** For a GET by which an operator sees that the agent is overloaded. The backlog does not count it. */
  readonly isNeverShed?: true;
  /** For a POST that changes nothing, and has a body only because its question is long. */
  readonly onlyReads?: true;
  handle(request: CoreRequest, params: Params<Path, Specs>): Reply | Promise<Reply>;
}

export function defineCoreRoute<Path extends string, Specs extends ParamSpecs = Record<never, never>>(
  route: CoreRoute<Path, Specs>,
): Route {
  return route;
}

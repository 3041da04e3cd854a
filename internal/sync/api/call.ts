import type { Node } from '../../lib/config/document.js';
import type { JsonObject } from '../../lib/json/exact.js';
import type { Executor } from '../executor.js';
import type { CallersStore, TaskStore } from '../store.js';

export interface Daemon {
  readonly executor: Executor;
  /** As the daemon's own token sees it. */
  readonly store: TaskStore;
  readonly signal: AbortSignal;
  storeFor(token: string): CallersStore;
  isLeading(): boolean;
}

export interface ApiCall extends Daemon {
  /** As the caller's token sees it. */
  readonly callers: CallersStore;
  /** The task in the path, or empty. */
  readonly name: string;
  /** Throws unless it is absent or one of these. */
  choice<T extends string>(param: string, choices: readonly T[]): T | undefined;
  body(): Promise<Node>;
}

export interface Answer {
  readonly status?: number;
  readonly json: JsonObject;
}

export interface ApiRoute {
  readonly method: string;
  /** A final "/:name" is a task's. */
  readonly path: string;
  /** A daemon that does not lead answers it too. */
  readonly onAny?: boolean;
  /** Its answer is keyed by the tasks' names, so nothing can be added to it. */
  readonly isBare?: boolean;
  handle(call: ApiCall): Promise<Answer>;
}

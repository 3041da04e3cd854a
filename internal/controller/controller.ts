import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { invalid } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Clock } from '../lib/time/clock.js';
import type { Client } from '../resource/client.js';
import type { Command, ConditionInput, ResourceType, Target } from '../resource/contracts.js';
import type { Resource, ResourceKey } from '../storage/resource.js';
import type { ReconcileResult } from './result.js';

/** What a runnable, and every function of a controller, is given. */
export interface ControllerContext {
  /** Acts as the system. It stops working once `signal` aborts. */
  readonly client: Client;
  readonly clock: Clock;
  readonly log: Logger;
  /** Aborts when the time is up, the server stops or leadership is lost. */
  readonly signal: AbortSignal;
  /**
   * Runs a command, as `client` writes: as the system inside a server, and with its token in another process. From
   * there, only a command with `allowsRemoteCalls` can be run.
   */
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
}

/** What `reconcile` is given. */
export interface ReconcileContext<S extends DescMessage> extends ControllerContext {
  readonly resource: Resource<MessageShape<S>>;
  /** Reports conditions under the controller's name. Reporting the same ones again changes nothing. */
  setStatus(...conditions: ConditionInput[]): Promise<void>;
}

// biome-ignore lint/suspicious/noConfusingVoidType: a function with no return statement must fit
export type Outcome = ReconcileResult | void | Promise<ReconcileResult | void>;

/** Keeps the world in line with the resources of one type. */
export interface Controller<S extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "ops/backup-scheduler". It is also the key of the controller's status. */
  readonly name: string;
  readonly for: ResourceType<S>;
  /** A change to a resource of these types reconciles its owner. */
  readonly owns?: readonly ResourceType[];
  /** A change to a resource of these types reconciles what its mapper names. */
  readonly watches?: readonly Dependency[];
  /** By default it runs on the leader only. */
  readonly placement?: 'leader' | 'each-server';
  /** How many resources may be reconciled at once: 4 by default. No resource ever has two workers. */
  readonly workers?: number;
  /** After this much real time a call is aborted, and counts as failed once it returns: a minute by default. */
  readonly timeoutMs?: number;
  /** Returns true for an update of one of its own resources that needs no reconcile. */
  ignoresChange?(before: Resource<MessageShape<S>>, after: Resource<MessageShape<S>>): boolean;
  /** Called for every resource at the start and after each change. If it throws, it is tried again with back-off. */
  reconcile(context: ReconcileContext<S>): Outcome;
  /** Called instead of `reconcile` when the resource is not there. For a clean-up that must happen, use a finalizer. */
  reconcileAbsent?(context: ControllerContext & { readonly key: ResourceKey }): Outcome;
  /** Called each time the controller starts, for causes outside the store. It may run until `signal` aborts. */
  start?(context: ControllerContext & { enqueue(target: Target): void }): Outcome;
}

/** A watched type, and the way from its resources to the controller's own. */
export interface Dependency<S extends DescMessage = DescMessage> {
  readonly type: ResourceType<S>;
  map(resource: Resource<MessageShape<S>>, context: ControllerContext): readonly Target[] | Promise<readonly Target[]>;
}

/** Defines a controller. List it in a module to have it run. */
export function defineController<S extends DescMessage>(controller: Controller<S>): Controller<S> {
  const { name, workers = 1, timeoutMs = 1 } = controller;
  if (!name) throw invalid('a controller needs a name');
  if (!(workers >= 1 && timeoutMs > 0))
    throw invalid(`the workers and timeoutMs of the controller ${name} must be positive`);
  return controller;
}

/**
 * An entry for `watches`. The mapper is called for the resource both before and after each change, and must not alter
 * it. If it falls behind, it skips the versions between the oldest and the newest. A name alone means the watched resource's namespace.
 */
export function watching<S extends DescMessage>(type: ResourceType<S>, map: Dependency<S>['map']): Dependency<S> {
  return { type, map };
}

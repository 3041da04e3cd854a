import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { invalid } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Clock } from '../lib/time/clock.js';
import type { Client, EventInput } from '../resource/client.js';
import type { Command, ConditionInput, ResourceType, Target } from '../resource/contracts.js';
import type { Resource, ResourceKey } from '../storage/resource.js';
import type { ReconcileResult } from './result.js';

/** The context of a runnable, and of every function of a controller. */
export interface ControllerContext {
  /** A client that acts as the system. Its calls fail once `signal` aborts. */
  readonly client: Client;
  readonly clock: Clock;
  readonly log: Logger;
  /** Aborts on a timeout, when the server stops, or when leadership is lost. */
  readonly signal: AbortSignal;
  /**
   * Runs a command with the same identity as `client`: the system inside a server, and the process's token elsewhere.
   * Another process can run only commands with `allowsRemoteCalls`.
   */
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
}

/** The context of `reconcile`. */
export interface ReconcileContext<S extends DescMessage, T extends DescMessage = DescMessage>
  extends ControllerContext {
  readonly resource: Resource<MessageShape<S>>;
  /** Reports conditions under the controller's name. Reporting the same ones again changes nothing. */
  setStatus(...conditions: ConditionInput[]): Promise<void>;
  /** As `setStatus`, with the type's status message. `readStatus` reads it back. */
  setTypedStatus(data: MessageInitShape<T>, ...conditions: ConditionInput[]): Promise<void>;
  /** Records an event about the resource, under the controller's name. A failure to do so is logged, and not thrown. */
  recordEvent(event: Pick<EventInput, 'reason' | 'message' | 'warning'>): Promise<void>;
}

// biome-ignore lint/suspicious/noConfusingVoidType: a function with no return statement must fit
export type Outcome = ReconcileResult | void | Promise<ReconcileResult | void>;

/** Reconciles the resources of one type, as a Kubernetes controller does. */
export interface Controller<S extends DescMessage = DescMessage, T extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "ops/backup-scheduler". It is also the key of the controller's status. */
  readonly name: string;
  readonly for: ResourceType<S, string, T>;
  /** A change to a resource of these types reconciles its owner. */
  readonly owns?: readonly ResourceType[];
  /** A change to a resource of these types reconciles the resources that the mapper returns. See `watching`. */
  readonly watches?: readonly Dependency[];
  /** By default it runs on the leader only. */
  readonly placement?: 'leader' | 'each-server';
  /** How many resources may be reconciled at once: 4 by default. No resource ever has two workers. */
  readonly workers?: number;
  /** A call is aborted after this much real time, and counts as failed once it returns. The default is one minute. */
  readonly timeoutMs?: number;
  /** Returns true if an update to a resource of the controller's type needs no reconcile. */
  ignoresChange?(before: Resource<MessageShape<S>>, after: Resource<MessageShape<S>>): boolean;
  /** Called for every resource at the start, and after each change to it. If it throws, it is retried with back-off, and the resource gets the event ReconcileFailed. */
  reconcile(context: ReconcileContext<S, T>): Outcome;
  /** Called instead of `reconcile` when the resource is not there. For a clean-up that must happen, use a finalizer. */
  reconcileAbsent?(context: ControllerContext & { readonly key: ResourceKey }): Outcome;
  /**
   * Called each time the controller starts. Use it to enqueue resources on external events. It may run until `signal`
   * aborts.
   */
  start?(context: ControllerContext & { enqueue(target: Target): void }): Outcome;
}

/** A watched type, and the function that maps its resources to those that the controller reconciles. */
export interface Dependency<S extends DescMessage = DescMessage> {
  readonly type: ResourceType<S>;
  map(resource: Resource<MessageShape<S>>, context: ControllerContext): readonly Target[] | Promise<readonly Target[]>;
}

/** Defines a controller. List it in a module to have it run. */
export function defineController<S extends DescMessage, T extends DescMessage = DescMessage>(
  controller: Controller<S, T>,
): Controller<S, T> {
  const { name, workers = 1, timeoutMs = 1 } = controller;
  if (!name) throw invalid('a controller needs a name');
  if (!(workers >= 1 && timeoutMs > 0))
    throw invalid(`the workers and timeoutMs of the controller ${name} must be positive`);
  return controller;
}

/**
 * Builds an entry for `watches`. The mapper is called with the resource as it was before and after each change, and
 * must not modify it. If the mapper falls behind, the versions between the oldest and the newest are skipped. A target
 * without a namespace is in the watched resource's namespace.
 */
export function watching<S extends DescMessage>(type: ResourceType<S>, map: Dependency<S>['map']): Dependency<S> {
  return { type, map };
}

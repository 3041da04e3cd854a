import type { DescMessage, Message, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { ProgressSchema } from '../../../gen/praetor/replication/v1/replication_pb.js';
import type { Procedure } from '../../../sdk/authoring.js';
import {
  type CallContext,
  defineExtensionPoint,
  defineType,
  PraetorError,
  type Query,
  type Resource,
  type ResourceType,
  type View,
} from '../../../sdk/authoring.js';

/** The metadata key that identifies the version of the original. */
export const STAMP = 'replicaOf';

/** A type whose resources the primary datacenter owns, and the others copy. */
export interface Replicated<S extends DescMessage = DescMessage> {
  readonly type: ResourceType<S>;
  /** Whether a resource is local to its datacenter, and so is not replicated. */
  isLocal?(data: MessageShape<S>): boolean;
  /** Replicating the type needs permission to manage ACLs. */
  readonly holdsSecrets?: boolean;
  /**
   * Deleting one also deletes other data, so a secondary does that only if the primary has a record of the deletion.
   */
  readonly holdsData?: boolean;
  /** This secondary does not replicate the type, but still forwards writes of it to the primary. */
  readonly isLeftOut?: boolean;
}

/** A query waits for an index above this one, or until the signal aborts. */
export interface Wait {
  readonly index: number;
  readonly signal: AbortSignal;
}

/** The primary datacenter, as a route in a secondary one sees it. */
export interface PrimaryDatacenter {
  readonly name: string;
  /**
   * Call it after a write in the primary datacenter. It resolves once that write has been replicated here, or once that
   * is unlikely to happen soon. It never rejects, since the write has succeeded either way.
   */
  awaitReplication(system: Pick<CallContext, 'run'>): Promise<void>;
}

/**
 * It has a value in a secondary datacenter, and none in the primary one. A route that decides for each request whether
 * to write in the primary reads it with `request.extensions`.
 */
export const primaryDatacenter = defineExtensionPoint<PrimaryDatacenter>('primaryDatacenter', { single: true });

/** The primary datacenter, from a secondary one. */
export interface Primary {
  readonly name: string;
  /** As far as gossip knows. */
  isUp(): boolean;
  replicationToken(): string;
  /** With the replication token. */
  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
    how: { readonly token: string; readonly isBackground: boolean; readonly wait?: Wait | undefined },
  ): Promise<{ readonly value: MessageShape<O>; readonly index: number }>;
}

export const serversOnly = {
  group: 'replication',
  version: 'v1',
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  authorize: () => false,
} as const;

export const Progress = defineType({ ...serversOnly, kind: 'Progress', schema: ProgressSchema });

/** Whether this secondary has completed at least one full sync of a type. */
export function hasCopied(view: View, type: ResourceType): boolean {
  return view.system.get(Progress, type.id) !== undefined;
}

export function isReplica({ metadata }: Resource): boolean {
  return metadata[STAMP] !== undefined;
}

/**
 * The type as a secondary runs it. The primary has already validated the originals, so copies are stored unchanged.
 * Other writes are refused.
 */
export function asReplica(type: ResourceType, { isLocal }: Replicated, primary: string): ResourceType {
  const isOwn = (data: Message): boolean => isLocal?.(data) === true;
  const refusal = (): Error =>
    new PraetorError('failed_precondition', `${type.id} belongs to the primary datacenter: change it in ${primary}`);
  return {
    ...type,
    mutate: (data, context) => (isOwn(data) ? type.mutate?.(data, context) : undefined),
    validate(data, context) {
      if (isOwn(data)) type.validate?.(data, context);
      else if (!context.caller.system) throw refusal();
      else if (context.previous && isOwn(context.previous.data)) throw new Error('a local one has that name');
    },
    validateDelete(resource, context) {
      if (!isOwn(resource.data) && !context.caller.system) throw refusal();
      type.validateDelete?.(resource, context);
    },
  };
}

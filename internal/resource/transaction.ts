import { create, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import type { Any } from '@bufbuild/protobuf/wkt';
import { type Status, StatusSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Steps } from '../lib/async/steps.js';
import { invalid } from '../lib/errors.js';
import type { Draft } from '../storage/draft.js';
import type { Resource, ResourceId, Stored } from '../storage/resource.js';
import type { Storage } from '../storage/storage.js';
import type { Decision } from './admission/decision.js';
import { admitDelete, admitOwner, admitStatus } from './admission/operations.js';
import { admitWrite, type Write } from './admission/write.js';
import type {
  ConditionInput,
  DeletePolicy,
  ResourceType,
  Transaction,
  VersionedTarget,
  WriteInput,
} from './contracts.js';
import { isDeleting } from './finalizers.js';
import { DEFAULT, keyOf } from './naming.js';
import { refuseAsync } from './synchronous.js';
import { shownAs } from './versions/kind.js';
import { storageOf } from './versions/type-storage.js';
import { StateView, systemViewer, type Viewer, type ViewSource } from './view.js';

const MAX_REACTION_DEPTH = 64;

/** What all the views of one transaction share. */
export interface TransactionSource extends ViewSource {
  readonly draft: Draft;
  readonly storage: Pick<Storage, 'store' | 'quota'>;
}

/** Passes changes through admission, applies them to a draft, and runs their reactions. */
export class DraftTransaction extends StateView implements Transaction {
  constructor(
    override readonly source: TransactionSource,
    viewer: Viewer,
    private readonly depth = 0,
  ) {
    super(source, viewer);
  }

  override get system(): DraftTransaction {
    return new DraftTransaction(this.source, systemViewer(this.namespace), this.depth);
  }

  get index(): number {
    return this.source.draft.index;
  }

  get hasChanges(): boolean {
    return this.source.draft.hasChanges;
  }

  get stateSize(): Transaction['stateSize'] {
    const { store, quota } = this.source.storage;
    return { bytes: store.state.bytes, quotaBytes: quota.bytes };
  }

  get isReaction(): boolean {
    return this.depth > 0;
  }

  get now(): Date {
    return this.source.clock.now();
  }

  write<S extends DescMessage>(
    given: ResourceType<S>,
    input: WriteInput<S> & Pick<Write, 'generic' | 'merged' | 'imported'>,
  ): Resource<MessageShape<S>> {
    const type = this.source.registry.type(given.id);
    const decision = admitWrite(this, type, input);
    this.#carryOut(type, decision);
    return this.viewer.checker.redact(type, decision.written) as Resource<MessageShape<S>>;
  }

  writeStatus({ id, generation }: Resource, key: string, conditions: readonly ConditionInput[], data?: Any): void {
    const status = create(StatusSchema, { observedGeneration: generation, conditions: [...conditions], data });
    this.replaceStatus(this.source.registry.type(id.type), id, key, status);
  }

  replaceStatus(type: ResourceType, target: Exclude<VersionedTarget, string>, key: string, status: Status): Resource {
    const decision = admitStatus(this, type, target, key, status);
    this.#carryOut(type, decision);
    return this.viewer.checker.redact(type, decision.after);
  }

  delete(given: ResourceType, target: VersionedTarget, generic = false): void {
    const type = this.source.registry.type(given.id);
    this.#carryOut(type, admitDelete(this, type, target, generic));
  }

  setOwner(given: ResourceType, target: VersionedTarget, owner: ResourceId | undefined, generic = false): Resource {
    const type = this.source.registry.type(given.id);
    const decision = admitOwner(this, type, target, owner, generic);
    this.#carryOut(type, decision);
    return this.viewer.checker.redact(type, decision.after);
  }

  /** A delete through the resource service. It yields after each resource that it orphans. */
  *deleteWith(type: ResourceType, target: VersionedTarget, policy: DeletePolicy): Steps {
    const { before } = this.locate(type, keyOf(type, target, this.namespace));
    const owns = policy !== 'background' && before !== undefined && this.system.owned(before.id, 1).length > 0;
    const isHeld = owns && policy === 'foreground' && type.allowsFinalizers !== false;
    const decision = admitDelete(this, type, target, true, isHeld);
    // The server itself passes a foreground delete on to whatever is owned, and such a resource then goes at once.
    if (owns && policy === 'foreground' && !isHeld && !this.caller.system)
      throw invalid(`${type.id} takes no finalizers, so it cannot be deleted in the foreground`);
    for (const { id } of owns && policy === 'orphan' && decision.located.before ? this.system.owned(before.id) : []) {
      this.system.setOwner(this.source.registry.type(id.type), id, undefined);
      yield;
    }
    // A reaction to those may have changed it.
    this.#carryOut(
      type,
      owns && policy === 'orphan' ? admitDelete(this, type, withoutVersion(target), true) : decision,
    );
  }

  rollBack(): void {
    this.source.draft.undo();
  }

  /**
   * Records the growth that the quota charges to the caller. Growth from reactions, or from marking for deletion, is
   * not charged.
   */
  #charge(growth: number, type: ResourceType, before: Resource | undefined, after: Resource | undefined): void {
    const { draft } = this.source;
    if (!after || isDeleting(after)) draft.freedBytes += Math.max(0, -growth);
    else
      draft.requestedBytes =
        (draft.requestedBytes ?? 0) + (type.usesQuotaReserve?.(after.data, before?.data) ? 0 : growth);
  }

  #carryOut(type: ResourceType, decision: Decision): void {
    const { located, after, encoded } = decision;
    const { indexKey, before, kind } = located;
    if (before === after) return;
    if (this.depth > MAX_REACTION_DEPTH)
      throw new Error(`the reactions to a change of ${type.id} do not come to an end`);
    const { draft } = this.source;
    const { bytes } = draft.state;
    const stored = kind && after ? this.#toStore(decision, after) : after;
    draft.put(indexKey, stored, kind ? undefined : encoded);
    if (!this.isReaction) this.#charge(draft.state.bytes - bytes, type, before, after);
    for (const reaction of this.source.registry.reactionsTo(type)) {
      const viewer = systemViewer((after ?? before)?.id.namespace || DEFAULT);
      const tx = new DraftTransaction(this.source, viewer, this.depth + 1);
      const { to } = reaction;
      const result =
        kind && to && to.id !== type.id
          ? reaction.run(tx, located.stored && shownAs(kind, to, located.stored), stored && shownAs(kind, to, stored))
          : reaction.run(tx, before, after);
      refuseAsync(result, 'a reaction');
    }
  }

  #toStore({ located: { kind, stored }, forms }: Decision, after: Resource): Stored {
    if (kind && forms)
      return kind.store(after, forms, kind.versionOr(storageOf(this.source.state, kind)?.storedVersion));
    return stored ? { ...after, id: stored.id, data: stored.data, extras: stored.extras } : after;
  }
}

function withoutVersion(target: VersionedTarget): VersionedTarget {
  return typeof target === 'string' ? target : { ...target, version: undefined };
}

/** For the platform's own commands, which serve every type, and so need methods that the SDK does not expose. */
export function asDraft(tx: Transaction): DraftTransaction {
  if (!(tx instanceof DraftTransaction)) throw new Error("a generic command needs the platform's transaction");
  return tx;
}

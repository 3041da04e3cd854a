import { create, type DescMessage, type MessageShape } from '@bufbuild/protobuf';
import { type Status, StatusSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Draft } from '../storage/draft.js';
import type { Resource } from '../storage/resource.js';
import type { Storage } from '../storage/storage.js';
import { admitDelete, admitStatus, admitWrite, type Decision, type Write } from './admission.js';
import type { ConditionInput, ResourceType, Transaction, VersionedTarget, WriteInput } from './contracts.js';
import { isDeleting } from './finalizers.js';
import { DEFAULT } from './naming.js';
import { refuseAsync } from './synchronous.js';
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
    input: WriteInput<S> & Pick<Write, 'generic'>,
  ): Resource<MessageShape<S>> {
    const type = this.source.registry.type(given.id);
    const decision = admitWrite(this, type, input);
    this.#carryOut(type, decision);
    return this.viewer.checker.redact(type, decision.written) as Resource<MessageShape<S>>;
  }

  writeStatus({ id, generation }: Resource, key: string, conditions: readonly ConditionInput[]): void {
    const status = create(StatusSchema, { observedGeneration: generation, conditions: [...conditions] });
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

  #carryOut(type: ResourceType, { indexKey, before, after, encoded }: Decision): void {
    if (before === after) return;
    if (this.depth > MAX_REACTION_DEPTH)
      throw new Error(`the reactions to a change of ${type.id} do not come to an end`);
    const { draft } = this.source;
    const { bytes } = draft.state;
    draft.put(indexKey, after, encoded);
    if (!this.isReaction) this.#charge(draft.state.bytes - bytes, type, before, after);
    for (const reaction of this.source.registry.reactionsTo(type)) {
      const viewer = systemViewer((after ?? before)?.id.namespace || DEFAULT);
      refuseAsync(reaction.run(new DraftTransaction(this.source, viewer, this.depth + 1), before, after), 'a reaction');
    }
  }
}

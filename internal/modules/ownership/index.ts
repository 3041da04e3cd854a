import { DeletedOwnerSchema } from '../../../gen/praetor/core/v1/deleted_owner_pb.js';
import {
  defineController,
  defineModule,
  defineReaction,
  defineType,
  isDeleting,
  type Resource,
} from '../../../sdk/authoring.js';

const DELETES_AT_ONCE = 256;
/** A delete in the foreground gives this finalizer to a resource that owns others. */
const FOREGROUND = 'core/foreground-deletion';

/**
 * A work item for garbage collection. It commits in the same transaction as the owner's delete, so a crash cannot lose
 * it.
 */
const DeletedOwner = defineType({
  group: 'core',
  version: 'v1',
  kind: 'DeletedOwner',
  schema: DeletedOwnerSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validate(_, { generic }) {
    if (generic) throw new Error('only the server writes these');
  },
  validateDelete({ data }, { view }) {
    if (!view.owned(data).every(isDeleting)) throw new Error('what it owned has yet to be deleted');
  },
});

const noteDeletedOwner = defineReaction({
  run(tx, before, after) {
    const foreground = after !== undefined && waitsForOwned(after);
    if (!before || (after && (!foreground || isDeleting(before))) || tx.owned(before.id, 1).length === 0) return;
    tx.write(DeletedOwner, { name: before.id.uid.toLowerCase(), data: { ...before.id, foreground } });
  },
});

/** Completes a delete in the foreground, in the transaction in which the owner's last resource goes. */
const releaseEmptiedOwner = defineReaction({
  run(tx, before, after) {
    const id = before?.owner;
    if (!id || id.uid === after?.owner?.uid || tx.owned(id, 1).length > 0) return;
    // The version that it was named in may have been removed. The uid tells which of the others shows it.
    const [group, , kind] = id.type.split('.');
    const type = tx.types().find((each) => each.group === group && each.kind === kind && tx.get(each, id));
    const owner = type && tx.get(type, id);
    if (!owner || !waitsForOwned(owner)) return;
    const finalizers = finalizersOf(owner)
      .filter((name) => name !== FOREGROUND)
      .join(' ');
    tx.write(type, { ...owner.id, data: owner.data, metadata: { ...owner.metadata, finalizers } });
  },
});

function finalizersOf({ metadata }: Resource): string[] {
  return metadata.finalizers?.split(/\s+/) ?? [];
}

function waitsForOwned(resource: Resource): boolean {
  return isDeleting(resource) && finalizersOf(resource).includes(FOREGROUND);
}

const reaper = defineController({
  name: 'core/owner-reaper',
  for: DeletedOwner,
  async reconcile({ resource, client }) {
    // Nothing new can appear here: admission refuses an owner that is gone, or that waits for what it owns.
    const owned = (await client.listByOwner(resource.data)).filter((each) => !isDeleting(each));
    const policy = resource.data.foreground ? 'foreground' : 'background';
    const failures: unknown[] = [];
    for (let start = 0; start < owned.length; start += DELETES_AT_ONCE) {
      // Each is a separate delete, so that one refusal does not block the others. They are still committed in one
      // batch. The version keeps a resource that has just been given another owner.
      const deletes = owned
        .slice(start, start + DELETES_AT_ONCE)
        .map(({ id, version }) => client.delete(id.type, { ...id, version }, { policy }));
      for (const result of await Promise.allSettled(deletes))
        if (result.status === 'rejected') failures.push(result.reason);
    }
    if (failures.length > 0) throw failures[0];
    await client.delete(DeletedOwner, resource.id);
  },
});

/** Deletes what a deleted resource owns: after it or, in the foreground, before it. */
export const ownershipModule = defineModule({
  types: [DeletedOwner],
  reactions: [noteDeletedOwner, releaseEmptiedOwner],
  controllers: [reaper],
});

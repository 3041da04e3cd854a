import { DeletedOwnerSchema } from '../../../gen/praetor/core/v1/deleted_owner_pb.js';
import { defineController, defineModule, defineReaction, defineType, isDeleting } from '../../../sdk/authoring.js';

const DELETES_AT_ONCE = 256;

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
    if (!before || after || tx.owned(before.id).length === 0) return;
    tx.write(DeletedOwner, { name: before.id.uid.toLowerCase(), data: before.id });
  },
});

const reaper = defineController({
  name: 'core/owner-reaper',
  for: DeletedOwner,
  async reconcile({ resource, client }) {
    // Nothing new can appear here: admission refuses an owner that is gone.
    const owned = (await client.listByOwner(resource.data)).filter((each) => !isDeleting(each));
    const failures: unknown[] = [];
    for (let start = 0; start < owned.length; start += DELETES_AT_ONCE) {
      // Each is a separate delete, so that one refusal does not block the others. They are still committed in one
      // batch.
      const deletes = owned.slice(start, start + DELETES_AT_ONCE).map(({ id }) => client.delete(id.type, id));
      for (const result of await Promise.allSettled(deletes))
        if (result.status === 'rejected') failures.push(result.reason);
    }
    if (failures.length > 0) throw failures[0];
    await client.delete(DeletedOwner, resource.id);
  },
});

/** Deletes what a deleted resource owned, in the background. */
export const ownershipModule = defineModule({
  types: [DeletedOwner],
  reactions: [noteDeletedOwner],
  controllers: [reaper],
});

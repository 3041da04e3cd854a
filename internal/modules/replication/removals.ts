// To delete a namespace is to delete data that only a secondary datacenter has. That it is absent from a primary is not
// reason enough, since the primary may have been rebuilt or restored. So the primary keeps a record of each deletion.
import { timestampFromDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { RemovalSchema, UidsSchema } from '../../../gen/praetor/replication/v1/replication_pb.js';
import {
  defineController,
  defineQuery,
  defineReaction,
  defineType,
  isDeleting,
  type Module,
  type ResourceType,
  requeueAt,
} from '../../../sdk/authoring.js';
import { serversOnly } from './replicated.js';

/** A secondary that is away for longer keeps what was deleted meanwhile. */
const KEPT_MS = 90 * 24 * 3_600_000;

const Removal = defineType({ ...serversOnly, kind: 'Removal', schema: RemovalSchema });

/** Those of these uids whose resources were deleted on purpose. */
export const removedAmong = defineQuery({
  name: 'replication.removed',
  input: UidsSchema,
  output: UidsSchema,
  run: (view, { uids }) => ({ uids: uids.filter((uid) => view.system.get(Removal, uid)) }),
});

export function removalsOf(types: readonly ResourceType[]): Module {
  const expiry = defineController({
    name: 'replication/removals',
    for: Removal,
    async reconcile({ resource: { id, data }, client, clock }) {
      const due = (data.time ? timestampMs(data.time) : 0) + KEPT_MS;
      return due > clock.now().getTime() ? requeueAt(new Date(due)) : await client.delete(Removal, id);
    },
  });
  const reactions = types.map((to) =>
    defineReaction({
      to,
      run(tx, before, after) {
        if (before && !isDeleting(before) && (!after || isDeleting(after)))
          tx.write(Removal, { name: before.id.uid, data: { time: timestampFromDate(tx.now) } });
      },
    }),
  );
  return { types: [Removal], queries: [removedAmong], reactions, controllers: [expiry] };
}

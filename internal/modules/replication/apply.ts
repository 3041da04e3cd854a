import { type Item, ItemsSchema, OutcomeSchema } from '../../../gen/praetor/replication/v1/replication_pb.js';
import { defineCommand, isDeleting, PraetorError, type Transaction } from '../../../sdk/authoring.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { STAMP } from './replicated.js';

/**
 * Stores replicated copies, and deletes those whose originals are gone. An item that fails does not block the others.
 */
export const applyCopies = defineCommand({
  name: 'replication.apply',
  input: ItemsSchema,
  output: OutcomeSchema,
  run(tx, { items }) {
    if (!tx.caller.system)
      throw new PraetorError('permission_denied', 'Permission denied: only a server stores copies');
    const failures: Record<number, string> = {};
    for (const [position, item] of items.entries()) {
      try {
        applyOne(tx, item);
      } catch (error) {
        if (!(error instanceof PraetorError)) throw error;
        failures[position] = error.message;
      }
    }
    return { failures };
  },
});

function applyOne(tx: Transaction, { type: id, namespace, name, stamp, data }: Item): void {
  const type = tx.types().find((each) => each.id === id);
  if (!type) throw new Error(`the type ${id} is not registered`);
  const stored = tx.get(type, { namespace, name });
  if (!data) return tx.delete(type, { namespace, name });
  if (stored && isDeleting(stored)) throw new PraetorError('aborted', `${id} ${name} is still being deleted here`);
  tx.write(type, {
    namespace,
    name,
    metadata: { ...stored?.metadata, [STAMP]: stamp },
    data: fromBinary(type.schema, data),
  });
}

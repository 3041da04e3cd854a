// Brings a kind's rows to its stored version and its declared indexes, a few at a time.
import { create } from '@bufbuild/protobuf';
import { RewriteRequestSchema, TypeStorageSchema } from '../../../gen/praetor/core/v1/type_storage_pb.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, messageOf } from '../../lib/errors.js';
import { fromRowKey, toRowKey } from '../../storage/index-keys.js';
import type { Stored } from '../../storage/resource.js';
import type { State } from '../../storage/state.js';
import { defineCommand } from '../define.js';
import { asDraft } from '../transaction.js';
import type { Kind } from './kind.js';
import { storageOf, TypeStorage } from './type-storage.js';

const MOST_ROWS = 200;
/** Other writes wait for this command, and a conversion may be slow. */
const MOST_MS = 20;

export function needsRewriting(state: State, kind: Kind): boolean {
  const storage = storageOf(state, kind);
  return storage?.migrating === true || (storage?.indexes ?? '') !== kind.indexDigest;
}

/**
 * A rewritten resource keeps its version, since callers see nothing of the change. So it fails no compare-and-set, and
 * wakes no watcher. The position is stored with the rows, so any leader can go on from it.
 */
export const rewriteResources = defineCommand({
  name: 'core.rewrite-resources',
  input: RewriteRequestSchema,
  output: TypeStorageSchema,
  run(given, { type }) {
    const tx = asDraft(given);
    if (!tx.caller.system) throw invalid('only the server rewrites resources');
    const { registry, state, draft } = tx.source;
    const kind = registry.wholeKindOf(registry.type(type));
    const storage = storageOf(state, kind) ?? create(TypeStorageSchema);
    const version = kind.versionOr(storage.storedVersion);
    const target = `${version.version} ${kind.indexDigest}`;
    // While rows are rewritten for other indexes, they are no longer all in the former ones.
    const progress =
      storage.target === target
        ? { ...storage, error: '' }
        : {
            ...storage,
            target,
            after: '',
            checked: 0,
            error: '',
            indexes: storage.indexes === kind.indexDigest ? storage.indexes : 'none',
          };
    const rows: [string, Stored][] = [];
    state.scan(
      `r ${kind.storageId} `,
      fromRowKey(progress.after) || undefined,
      (stored, key) => rows.push([key, stored]) <= MOST_ROWS,
    );
    const deadline = performance.now() + MOST_MS;
    let done = 0;
    try {
      for (const [key, stored] of rows.slice(0, MOST_ROWS)) {
        const rewritten = kind.store(stored, kind.formsOf(stored), version);
        if (!sameData(rewritten.extras, stored.extras)) draft.put(key, rewritten);
        [progress.after, done] = [toRowKey(key), done + 1];
        if (performance.now() > deadline) break;
      }
    } catch (error) {
      progress.error = messageOf(error);
    }
    const counted = { ...progress, checked: progress.checked + done, total: state.countOf(kind.storageId) };
    const data =
      done < rows.length ? counted : { ...counted, migrating: false, indexes: kind.indexDigest, target: '', after: '' };
    return tx.write(TypeStorage, { name: kind.storageId.toLowerCase(), data }).data;
  },
});

import { create } from '@bufbuild/protobuf';
import { type TypeStorage as StorageData, TypeStorageSchema } from '../../../gen/praetor/core/v1/type_storage_pb.js';
import { quote } from '../../lib/errors.js';
import { indexKeyOf } from '../../storage/index-keys.js';
import type { State } from '../../storage/state.js';
import { defineType } from '../define.js';
import { keyOf } from '../naming.js';
import { storageIdOf } from '../schemas.js';
import type { Kind } from './kind.js';

/** Which version a kind's resources are stored in. Writing another `storedVersion` has the leader migrate them. */
export const TypeStorage = defineType({
  group: 'core',
  version: 'v1',
  kind: 'TypeStorage',
  schema: TypeStorageSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  mutate({ storedVersion }, { previous, generic }) {
    if (!generic) return undefined;
    const stored = previous?.data ?? create(TypeStorageSchema);
    if (storedVersion === stored.storedVersion) return stored;
    return { ...stored, storedVersion, migrating: true, checked: 0, target: '', after: '', error: '' };
  },
  validate({ storedVersion }, { view, key, generic }) {
    if (!generic) return;
    const versions = view.types().filter((type) => storageIdOf(type).toLowerCase() === key.name);
    if (versions.length === 0) throw new Error("its name must be the ID of a kind's first version, in lower case");
    if (!versions.some(({ version }) => version === storedVersion))
      throw new Error(
        `${quote(storedVersion)} is none of its versions: ${versions.map(({ version }) => version).join(', ')}`,
      );
  },
  validateDelete(_, { generic }) {
    if (generic) throw new Error('the server deletes it together with its kind');
  },
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

export function storageOf(state: State, { storageId }: Kind): StorageData | undefined {
  return state.get(indexKeyOf(keyOf(TypeStorage, storageId.toLowerCase(), '')))?.data as StorageData | undefined;
}

import { EntrySchema } from '../../../gen/praetor/kv/v1/kv_pb.js';
import { defineType, type Permission, PraetorError } from '../../../sdk/authoring.js';

const YEAR_10000 = 253_402_300_800n;

/** A key of the KV store. The resource's name is the key. */
export const Entry = defineType({
  group: 'kv',
  version: 'v1',
  kind: 'Entry',
  schema: EntrySchema,
  scope: 'namespace',
  shortNames: ['kv'],
  columns: [
    { name: 'Flags', path: 'data.flags' },
    { name: 'Session', path: 'data.session' },
  ],
  allowsFinalizers: false,
  authorizeFirst: true,
  indexes: { session: ({ session }) => session || undefined },
  // Any text is a key, exactly as it was sent.
  validateName() {},
  mutate(data, { previous, generic }) {
    // Like a PUT on /v1/kv, a plain Write leaves the lock as it is.
    if (!generic || !previous) return undefined;
    return {
      ...data,
      session: data.session || previous.data.session,
      lockIndex: data.lockIndex || previous.data.lockIndex,
    };
  },
  authorize: ({ key, access, data, change }, authorizer) =>
    authorizer.allows({ kind: 'key', namespace: key.namespace, name: key.name, access, content: change && data }),
  validate(data, { previous, generic }) {
    const seconds = data.expirationTime?.seconds ?? 0n;
    if (seconds < 0n || seconds >= YEAR_10000) throw new Error('expiration_time must be from the year 1970 to 9999');
    const { session = '', lockIndex = 0n } = previous?.data ?? {};
    if (generic && (data.session !== session || data.lockIndex !== lockIndex)) {
      throw new Error('session and lock_index change only by acquiring and releasing the lock');
    }
  },
});

/** The type as one server runs it: with that server's limit on values, whichever endpoint they come through. */
export function limitedEntry(maxValueBytes: number): typeof Entry {
  return {
    ...Entry,
    validate(data, context) {
      // A value from before the limit was lowered must not make its key impossible to unlock.
      if (data.value.length > Math.max(maxValueBytes, context.previous?.data.value.length ?? 0)) {
        const sizes = `${data.value.length} bytes, and limits.kv_max_value_size is ${maxValueBytes}`;
        throw new PraetorError('too_large', `Value for key ${JSON.stringify(context.key.name)} is too large: ${sizes}`);
      }
      Entry.validate?.(data, context);
    },
  };
}

/** What acl.enable_key_list_policy asks of a list of any type whose names are keys. */
export function listingKeys(prefix: string, namespace: string): Permission {
  return { kind: 'key', namespace, name: prefix, access: 'list' };
}

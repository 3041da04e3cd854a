import { timestampDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { type Entry as EntryData, ExpirySchema } from '../../../gen/praetor/kv/v1/kv_pb.js';
import {
  defineController,
  defineReaction,
  defineType,
  type Resource,
  requeueAt,
  type View,
} from '../../../sdk/authoring.js';
import { Entry } from './entry.js';

/** An expired key is treated as deleted at once, although it is stored until its controller removes it. */
export function isLive(view: View, { data: { expirationTime } }: Resource<EntryData>): boolean {
  return !expirationTime || !view.hasPassed(timestampMs(expirationTime));
}

export function ifLive(view: View, entry: Resource<EntryData> | undefined): Resource<EntryData> | undefined {
  return entry && isLive(view, entry) ? entry : undefined;
}

/** A type of its own, so that the controller need not follow the keys that never expire. */
export const Expiry = defineType({
  group: 'kv',
  version: 'v1',
  kind: 'Expiry',
  schema: ExpirySchema,
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  validate: (_, { caller }) => refuseUnless(caller.system),
  validateDelete: (_, { caller }) => refuseUnless(caller.system),
  authorize: ({ key: { namespace, name }, access }, authorizer) =>
    authorizer.allows({ kind: 'key', namespace, name, access }),
});

function refuseUnless(isSystem: boolean): void {
  if (!isSystem) throw new Error('it follows its key: change that');
}

export const noteExpiry = defineReaction({
  to: Entry,
  run(tx, before, after) {
    if (after?.data.expirationTime)
      tx.write(Expiry, { name: after.id.name, data: { time: after.data.expirationTime } });
    else if (before?.data.expirationTime) tx.delete(Expiry, before.id.name);
  },
});

export const keyReaper = defineController({
  name: 'kv/expiry',
  for: Expiry,
  workers: 64,
  async reconcile({ resource: { id, version, data }, client, clock }) {
    if (data.time && timestampDate(data.time) > clock.now()) return requeueAt(timestampDate(data.time));
    const entry = await client.read(Entry, { namespace: id.namespace, name: id.name });
    const { expirationTime } = entry?.data ?? {};
    if (!entry || !expirationTime) return await client.delete(Expiry, { ...id, version });
    return timestampDate(expirationTime) > clock.now()
      ? undefined
      : await client.delete(Entry, { ...entry.id, version: entry.version });
  },
});

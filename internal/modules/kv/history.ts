// Each key has a ring of slots for its former values. So keeping a version costs one extra write, and no delete.

import { create } from '@bufbuild/protobuf';
import { EntrySchema, type Version as VersionData, VersionSchema } from '../../../gen/praetor/kv/v1/kv_pb.js';
import {
  defineReaction,
  defineType,
  type Json,
  type Module,
  type Permission,
  type Resource,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { Entry, listingKeys } from './entry.js';
import { ifLive } from './expiry.js';
import { entryJson } from './json.js';

/** About what a version takes, apart from its key and its value. */
const VERSION_BYTES = 1280;

export interface HistoryLimits {
  /** For each key, with its present value. 0 keeps none. */
  readonly versions: number;
  readonly maxAgeMs: number;
  /** For all keys together. */
  readonly maxBytes: number;
}

/**
 * A former value of a key. Its name is "LENGTH:KEY:SLOT". Deleting it purges a value that should never have been
 * stored.
 */
export const Version = defineType({
  group: 'kv',
  version: 'v1',
  kind: 'Version',
  schema: VersionSchema,
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  validate(_, { generic }) {
    if (generic) throw new Error('only a change of a key writes these');
  },
  authorize: ({ key: { namespace, name }, access }, authorizer) =>
    authorizer.allows({
      kind: 'key',
      namespace,
      name: name.slice(name.indexOf(':') + 1, name.lastIndexOf(':')),
      access,
    }),
});

/** The permission to list versions by a name prefix is that for the part of the key that the prefix contains. */
export function listingVersions(prefix: string, namespace: string): Permission {
  const [, length, rest = ''] = /^(\d+):(.*)/s.exec(prefix) ?? [];
  return listingKeys(rest.slice(0, Number(length)), namespace);
}

export function sizeOf({ key, entry }: VersionData): number {
  return VERSION_BYTES + 2 * key.length + (entry?.value.length ?? 0);
}

export function slotOf({ id: { name } }: Resource): number {
  return Number(name.slice(name.lastIndexOf(':') + 1));
}

/** `roomBytes` gives how much one transaction may add, and `grown` is told the size of each version that it does. */
export function keepVersions(
  versions: number,
  roomBytes: (tx: Transaction) => number,
  grown: (bytes: number) => void,
): NonNullable<Module['reactions']>[number] {
  // All the views of one transaction share its `now`.
  const addedBy = new WeakMap<Date, number>();
  return defineReaction({
    to: Entry,
    run(tx, before, after) {
      // A value that this same transaction wrote was never visible, so it is not kept.
      if (!before || before.modifyIndex === after?.modifyIndex || before.modifyIndex === tx.index) return;
      const added = addedBy.get(tx.now) ?? 0;
      if (added >= roomBytes(tx)) return;
      const { id, data: entry, createIndex, modifyIndex } = before;
      const kept = versionsOf(tx, id.name).filter((each) => slotOf(each) < versions);
      const taken = new Set(kept.map(slotOf));
      let slot = kept.length < versions ? 0 : slotOf(kept.at(-1) as Resource);
      while (kept.length < versions && taken.has(slot)) slot++;
      const data = create(VersionSchema, {
        key: id.name,
        entry,
        createIndex,
        modifyIndex,
        deleteIndex: after ? 0 : tx.index,
        ended: tx.now.getTime(),
      });
      tx.write(Version, { name: `${prefixOf(id.name)}${slot}`, data });
      grown(sizeOf(data));
      addedBy.set(tx.now, added + sizeOf(data));
    },
  });
}

/** A key's present value and its former ones, newest first. A delete is an item of its own. */
export function historyJson(view: View, key: string, { versions, maxAgeMs }: HistoryLimits): Json[] {
  const present = ifLive(view, view.get(Entry, key));
  const id = { namespace: view.namespace, name: key };
  const former = versionsOf(view, key)
    .filter(({ data }) => !view.hasPassed(data.ended + maxAgeMs))
    .flatMap(({ data }) => {
      const value = {
        ...entryJson(id, data.entry ?? create(EntrySchema), data),
        EndTime: new Date(data.ended).toISOString(),
      };
      const mark = { ...entryJson(id, create(EntrySchema), { ...data, modifyIndex: data.deleteIndex }), Deleted: true };
      return data.deleteIndex > 0 ? [mark, value] : [value];
    });
  return [...(present ? [entryJson(present.id, present.data, present)] : []), ...former].slice(0, versions);
}

/** Newest first. */
function versionsOf(view: View, key: string): Resource<VersionData>[] {
  return view.list(Version, { prefix: prefixOf(key) }).sort((a, b) => b.data.modifyIndex - a.data.modifyIndex);
}

// The length keeps one key's prefix from matching another's slots.
function prefixOf(key: string): string {
  return `${key.length}:${key}:`;
}

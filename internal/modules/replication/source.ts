// The queries by which the primary datacenter serves replication.

import { toBinary } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import {
  ItemsSchema,
  ManifestRequestSchema,
  ManifestSchema,
} from '../../../gen/praetor/replication/v1/replication_pb.js';
import { defineQuery, isDeleting, type Query, type Resource, type View } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import type { Replicated } from './replicated.js';

const MANAGE_ACLS = { kind: 'acl', namespace: '', name: '', access: 'write' } as const;
/** How many resources are fetched, and stored, at once. */
export const BATCH = 64;

export interface Source {
  /** The names and stamps of all that there is to copy, at one index. */
  readonly manifest: Query<typeof ManifestRequestSchema, typeof ManifestSchema>;
  /** It has the manifest's index, and nothing else. */
  readonly index: Query<typeof ManifestRequestSchema, typeof EmptySchema>;
  /** Leaves out what has gone meanwhile. */
  readonly fetch: Query<typeof ItemsSchema, typeof ItemsSchema>;
}

export function sourceOf(all: readonly Replicated[], isPrimary: boolean): Source {
  const offered = (id: string): Replicated | undefined => {
    if (!isPrimary) throw invalid('the datacenters disagree on primary_datacenter: the one that was asked has another');
    return all.find(({ type }) => type.id === id);
  };
  const manifest = defineQuery({
    name: 'replication.manifest',
    input: ManifestRequestSchema,
    output: ManifestSchema,
    run(view, { types }) {
      const refusals: Record<string, string> = {};
      const items = [...new Set(types)].flatMap((id) => {
        const replicated = offered(id);
        const readable = replicated && readerOf(view, replicated)?.list(replicated.type, { namespace: '*' });
        // A list that ACLs have filtered is not served, because the secondary would delete what is missing from it.
        if (replicated && readable?.length === view.system.list(replicated.type, { namespace: '*' }).length)
          return readable.filter((each) => isShared(replicated, each)).map(itemOf);
        refusals[id] = replicated
          ? 'the replication token may not read all of it'
          : 'the primary datacenter does not have it';
        return [];
      });
      return { items, refusals };
    },
  });
  const fetch = defineQuery({
    name: 'replication.fetch',
    input: ItemsSchema,
    output: ItemsSchema,
    run: (view, { items }) => ({
      items: items.slice(0, BATCH).flatMap(({ type, namespace, name }) => {
        const replicated = offered(type);
        const found = replicated && readerOf(view, replicated)?.get(replicated.type, { namespace, name });
        return found && isShared(replicated, found)
          ? { ...itemOf(found), data: toBinary(replicated.type.schema, found.data) }
          : [];
      }),
    }),
  });
  const index = defineQuery({
    name: 'replication.index',
    input: ManifestRequestSchema,
    output: EmptySchema,
    run: (view, request) => manifest.run(view, request) && {},
  });
  return { manifest, index, fetch };
}

// Whoever manages the default namespace's ACLs could make a token that reads everything.
function readerOf(view: View, { holdsSecrets }: Replicated): View | undefined {
  if (view.allows(MANAGE_ACLS)) return view.system;
  return holdsSecrets ? undefined : view;
}

function isShared({ isLocal }: Replicated, resource: Resource): boolean {
  return !isDeleting(resource) && !isLocal?.(resource.data);
}

function itemOf({
  id: { type, namespace, name, uid },
  modifyIndex,
}: Resource): Record<'type' | 'namespace' | 'name' | 'stamp', string> {
  return { type, namespace, name, stamp: `${uid}/${modifyIndex}` };
}

// The queries by which the primary datacenter serves replication.

import type { MessageInitShape } from '@bufbuild/protobuf';
import { toBinary } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import {
  ItemsSchema,
  ManifestRequestSchema,
  ManifestSchema,
} from '../../../gen/praetor/replication/v1/replication_pb.js';
import { defineQuery, isDeleting, type Query, type Resource, type View } from '../../../sdk/authoring.js';
import { atOnce, mapping, type Steps } from '../../lib/async/steps.js';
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
  function* listing(
    view: View,
    { types }: { types: readonly string[] },
  ): Steps<MessageInitShape<typeof ManifestSchema>> {
    const refusals: Record<string, string> = {};
    const lists: ReturnType<typeof itemOf>[][] = [];
    for (const id of new Set(types)) {
      const replicated = offered(id);
      const items = replicated && (yield* itemsIfAllReadable(view, replicated));
      if (items) lists.push(items);
      else
        refusals[id] = replicated
          ? 'the replication token may not read all of it'
          : 'the primary datacenter does not have it';
    }
    return { items: lists.flat(), refusals };
  }
  const manifest = defineQuery({
    name: 'replication.manifest',
    input: ManifestRequestSchema,
    output: ManifestSchema,
    run: (view, request) => atOnce(listing(view, request)),
    steps: listing,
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
    steps: (view, request) => mapping(listing(view, request), () => ({})),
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

/** A list that ACLs have filtered is not served, because the secondary would delete what is missing from it. */
function* itemsIfAllReadable(view: View, replicated: Replicated): Steps<ReturnType<typeof itemOf>[] | undefined> {
  const reader = readerOf(view, replicated);
  const items: ReturnType<typeof itemOf>[] = [];
  let hidden = 0;
  yield* view.system.scan(replicated.type, { namespace: '*' }, () => hidden++);
  if (!reader) return undefined;
  yield* reader.scan(replicated.type, { namespace: '*' }, (each) => {
    hidden--;
    if (isShared(replicated, each)) items.push(itemOf(each));
  });
  return hidden === 0 ? items : undefined;
}

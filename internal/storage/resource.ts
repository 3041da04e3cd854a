import type { DescMessage, Message } from '@bufbuild/protobuf';
import type { Status } from '../../gen/hashicorp/consul/resource/resource_pb.js';

/** A resource's type, tenancy and name. Tenancy fields that are outside its type's scope are empty. */
export interface ResourceKey {
  /** "group.version.Kind" */
  readonly type: string;
  readonly partition: string;
  readonly namespace: string;
  readonly name: string;
}

/** A resource's identity. The uid distinguishes it from an earlier resource with the same name. */
export interface ResourceId extends ResourceKey {
  readonly uid: string;
}

/** A stored resource. All readers share the same object, so it must not be modified. */
export interface Resource<Data extends Message = Message> {
  readonly id: ResourceId;
  readonly owner: ResourceId | undefined;
  /** The index of the last change of any kind. */
  readonly version: number;
  /** Changes with every write except a status write. */
  readonly generation: string;
  readonly createIndex: number;
  /** The index at which its data last changed, or at which it was marked for deletion. */
  readonly modifyIndex: number;
  readonly metadata: Readonly<Record<string, string>>;
  readonly status: Readonly<Record<string, Status>>;
  readonly data: Readonly<Data>;
}

export type IndexEntry = readonly [index: string, value: string];

/** What the store needs to know of a type. */
export interface Layout {
  readonly schema: DescMessage;
  /** A resource's index names and values. They must depend only on its name and data. */
  indexEntries(resource: Resource): readonly IndexEntry[];
}

export type Layouts = (type: string) => Layout | undefined;

export const NONE: Readonly<Record<string, never>> = Object.freeze({});

/** Most resources have no metadata and no status, and share one empty map for them. */
export function compactMap<T>(map: Readonly<Record<string, T>> | undefined): Readonly<Record<string, T>> {
  return map && map !== NONE && Object.keys(map).length > 0 ? map : NONE;
}

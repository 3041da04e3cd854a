import type { DescMessage, Message } from '@bufbuild/protobuf';
import type { Status } from '../../gen/hashicorp/consul/resource/resource_pb.js';

/** Where a resource lives. The tenancy units that its type's scope lacks are empty. */
export interface ResourceKey {
  /** "group.version.Kind" */
  readonly type: string;
  readonly partition: string;
  readonly namespace: string;
  readonly name: string;
}

/** A resource's identity. The uid tells it from an earlier resource of the same name. */
export interface ResourceId extends ResourceKey {
  readonly uid: string;
}

/** A stored resource. Readers share it, so nothing in it may be changed. */
export interface Resource<Data extends Message = Message> {
  readonly id: ResourceId;
  readonly owner: ResourceId | undefined;
  /** The index of the last change of any kind. */
  readonly version: number;
  /** Renewed by every change but one of status. */
  readonly generation: string;
  readonly createIndex: number;
  /** The index of the last change of data, or of its marking for deletion. */
  readonly modifyIndex: number;
  readonly metadata: Readonly<Record<string, string>>;
  readonly status: Readonly<Record<string, Status>>;
  readonly data: Readonly<Data>;
}

export type IndexEntry = readonly [index: string, value: string];

/** What the store needs to know of a type. */
export interface Layout {
  readonly schema: DescMessage;
  /** The index names and values under which a resource is filed. They depend on its name and data alone. */
  indexEntries(resource: Resource): readonly IndexEntry[];
}

export type Layouts = (type: string) => Layout | undefined;

export const NONE: Readonly<Record<string, never>> = Object.freeze({});

/** Most resources have no metadata and no status, and share one empty map for them. */
export function compactMap<T>(map: Readonly<Record<string, T>> | undefined): Readonly<Record<string, T>> {
  return map && map !== NONE && Object.keys(map).length > 0 ? map : NONE;
}

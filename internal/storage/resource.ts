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
  /** Changes with its data and its metadata, and not with its status, labels or owner. */
  readonly generation: string;
  readonly createIndex: number;
  /** The index at which its data last changed, or at which it was marked for deletion. */
  readonly modifyIndex: number;
  readonly metadata: Readonly<Record<string, string>>;
  /** For selectors. */
  readonly labels: Readonly<Record<string, string>>;
  /** The manager of each field that a patch has set, by a JSON pointer such as "/data/replicas". */
  readonly fieldOwners?: Readonly<Record<string, string>> | undefined;
  readonly status: Readonly<Record<string, Status>>;
  readonly data: Readonly<Data>;
}

/** What is stored with a resource whose kind has several versions, or has indexes and was registered at run time. */
export interface Extras {
  /** The version that the data is in, if that is not the one in the resource's key. Otherwise it is empty. */
  readonly dataVersion: string;
  /** The encoded data in each other version that a conversion would not reproduce. */
  readonly otherVersions: Readonly<Record<string, Uint8Array>>;
  readonly indexEntries: readonly IndexEntry[];
}

/** A resource as the store holds it. */
export type Stored = Resource & { readonly extras?: Extras | undefined };

/** "ops.v1.Backup" and "v2" give "ops.v2.Backup". */
export function inVersion(type: string, version: string): string {
  return version ? type.replace(/\.[^.]*\./, `.${version}.`) : type;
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

// The state is one ordered key space. Each resource appears in it under several index keys:
//
//   r TYPE PARTITION NAMESPACE NAME                  the primary key, which is also its row's key in the backend
//   i TYPE INDEX VALUE\0PARTITION NAMESPACE NAME     one for each value of each index
//   i TYPE = KEY=VALUE\0PARTITION NAMESPACE NAME       one for each label
//   o owners OWNER-UID TYPE PARTITION NAMESPACE NAME if it has an owner
//
// So every read is of one index key or one prefix. The second word is the key's family, and tombstones are limited for
// each family. Only names and values are free text. A space sorts below every character that the other parts may hold.
import { fromSortable, toSortable } from '../lib/text/byte-order.js';
import { type IndexEntry, type Layouts, NONE, type Resource, type ResourceKey, type Stored } from './resource.js';

/** One index key, or all index keys that have it as a prefix. */
export interface Span {
  readonly indexKey: string;
  readonly exact: boolean;
}

/**
 * Resources of one type. Without a namespace it covers all namespaces, and the reader must check the name prefix
 * itself.
 */
export interface Selection {
  readonly type: string;
  readonly partition: string;
  readonly namespace: string | undefined;
  readonly prefix: string;
  readonly match?: { readonly index: string; readonly value: string } | undefined;
}

/** The prefix of all primary keys. */
export const ALL_RESOURCES = 'r ';

/** The family of the index keys by owner. */
export const OWNERS = 'owners';

/** No type's own index can have this name. */
const LABELS = '=';
const PRINTABLE = /^[ -~]*$/;

export function indexKeyOf({ type, partition, namespace, name }: ResourceKey): string {
  return `r ${type} ${partition} ${namespace} ${toSortable(name)}`;
}

export function selectionPrefix({ type, partition, namespace, prefix, match }: Selection): string {
  const start = match ? indexPrefix(type, match.index, match.value) : `r ${type} `;
  return namespace === undefined ? start : `${start}${partition} ${namespace} ${toSortable(prefix)}`;
}

export function ownedPrefix(ownerUid: string): string {
  return `o ${OWNERS} ${ownerUid} `;
}

export function indexEntriesOf(resource: Stored, layouts: Layouts): readonly IndexEntry[] {
  const entries = layouts(resource.id.type)?.indexEntries(resource) ?? resource.extras?.indexEntries ?? [];
  if (resource.labels === NONE) return entries;
  return [
    ...entries,
    ...Object.entries(resource.labels).map(([key, value]): IndexEntry => [LABELS, `${key}=${value}`]),
  ];
}

/** The prefix of the index keys of all resources that have a label, with this value or with any. */
export function labelPrefix(type: string, key: string, value?: string): string {
  return value === undefined ? `i ${type} ${LABELS} ${key}=` : indexPrefix(type, LABELS, `${key}=${value}`);
}

/** The prefix of all keys of one index. They are in the order of their values. */
export function wholeIndexPrefix(type: string, index: string): string {
  return `i ${type} ${index} `;
}

/** All index keys of a resource. The primary key comes first. */
export function indexKeysOf({ id, owner }: Resource, entries: readonly IndexEntry[], own: string): string[] {
  const indexKeys = [own];
  for (const [index, value] of entries)
    indexKeys.push(indexPrefix(id.type, index, value) + own.slice(id.type.length + 3));
  if (owner) indexKeys.push(ownedPrefix(owner.uid) + own.slice(2));
  return indexKeys;
}

export function familyOf(indexKey: string): string {
  return indexKey.slice(2, indexKey.indexOf(' ', 2));
}

/** Converts an index key to well-formed Unicode, for use as a row's key. */
export const toRowKey = fromSortable;
export const fromRowKey = toSortable;

export function isResourceRow(rowKey: string): boolean {
  return rowKey.startsWith(ALL_RESOURCES);
}

export function parseRowKey(rowKey: string): ResourceKey {
  const [, type = '', partition = '', namespace = ''] = rowKey.split(' ', 4);
  const name = rowKey.slice(type.length + partition.length + namespace.length + 5);
  return { type, partition, namespace, name };
}

function indexPrefix(type: string, index: string, value: string): string {
  if (PRINTABLE.test(value)) return `i ${type} ${index} ${value}\0`;
  const escaped = value.toWellFormed().replaceAll('\x01', '\x01\x02').replaceAll('\0', '\x01\x01');
  return `i ${type} ${index} ${toSortable(escaped)}\0`;
}

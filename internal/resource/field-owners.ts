// Which manager has set which field. A field is named by a JSON pointer (RFC 6901) into "data", "metadata" or "labels".
import { isJsonObject, type Json, type JsonObject } from '../lib/json/exact.js';
import type { Resource } from '../storage/resource.js';

export type FieldOwners = Resource['fieldOwners'];

/** Among the fields of an apply, it says that the file has an empty map of labels. */
export const NO_LABELS = '/labels';

export function pointerOf(path: readonly string[]): string {
  return path.map((name) => `/${name.replaceAll('~', '~0').replaceAll('/', '~1')}`).join('');
}

export function pathOf(pointer: string): string[] {
  return pointer
    .split('/')
    .slice(1)
    .map((name) => name.replaceAll('~1', '/').replaceAll('~0', '~'));
}

/** Whether one is the other, or is inside it. */
export function overlap(a: string, b: string): boolean {
  return a === b || a.startsWith(`${b}/`) || b.startsWith(`${a}/`);
}

/** The innermost values that a document names. A list counts as one value, and an empty object names nothing. */
export function leavesOf(json: Json | undefined, path: readonly string[] = []): [pointer: string, value: Json][] {
  if (json === undefined) return [];
  if (!isJsonObject(json)) return [[pointerOf(path), json]];
  return Object.entries(json).flatMap(([name, value]) => leavesOf(value, [...path, name]));
}

/** A manager gets the fields that its patch sets. Those that it removes belong to nobody. */
export function ownersAfterPatch(owners: FieldOwners, patch: JsonObject, manager: string): FieldOwners {
  const leaves = leavesOf(patch);
  const patched = new Set(leaves.map(([pointer]) => pointer));
  const above = new Set([...patched].flatMap(ancestorsOf));
  const isReplaced = (pointer: string): boolean =>
    patched.has(pointer) || above.has(pointer) || ancestorsOf(pointer).some((each) => patched.has(each));
  return fromEntries([
    ...Object.entries(owners ?? {}).filter(([pointer]) => !isReplaced(pointer)),
    ...leaves.flatMap(([pointer, value]) => (value === null ? [] : [[pointer, manager] as const])),
  ]);
}

/** A write that changes the data replaces all of it, and so ends all ownership but that of the labels that it leaves. */
export function ownersAfterWrite(
  before: Resource,
  after: Pick<Resource, 'metadata' | 'labels'>,
  changesData: boolean,
): FieldOwners {
  const stays = ([pointer]: [string, string]): boolean => {
    const [part, key = ''] = pathOf(pointer);
    if (part === 'labels') return before.labels[key] === after.labels[key];
    return !changesData && (part === 'data' || before.metadata[key] === after.metadata[key]);
  };
  return before.fieldOwners && fromEntries(Object.entries(before.fieldOwners).filter(stays));
}

export function fromEntries(entries: readonly (readonly [string, string])[]): FieldOwners {
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

function ancestorsOf(pointer: string): string[] {
  return [...pointer.matchAll(/(?<!^)\//g)].map(({ index }) => pointer.slice(0, index));
}

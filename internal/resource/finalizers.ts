import { sameData } from '../lib/collections/plain-data.js';
import { invalid } from '../lib/errors.js';
import type { Resource } from '../storage/resource.js';
import type { ResourceType } from './contracts.js';

export const FINALIZERS = 'finalizers';
export const DELETION_TIMESTAMP = 'deletionTimestamp';

/** It holds a resource that was deleted in the foreground, until what that owns has gone. */
export const FOREGROUND = 'core/foreground-deletion';

type Metadata = Resource['metadata'];

export function finalizersOf(metadata: Metadata): string[] {
  return metadata[FINALIZERS]?.split(/\s+/).filter(Boolean) ?? [];
}

/** Whether a resource is marked for deletion, and remains only until its finalizers are removed. */
export function isDeleting(resource: Pick<Resource, 'metadata'>): boolean {
  return resource.metadata[DELETION_TIMESTAMP] !== undefined;
}

export function checkLiveMetadata(type: ResourceType, metadata: Metadata): void {
  if (finalizersOf(metadata).includes(FOREGROUND)) throw invalid(`only a delete can set the finalizer ${FOREGROUND}`);
  if (isDeleting({ metadata })) throw invalid(`metadata.${DELETION_TIMESTAMP} is set by Delete, and cannot be written`);
  if (type.allowsFinalizers === false && finalizersOf(metadata).length > 0)
    throw invalid(`${type.id} takes no finalizers`);
}

/** The metadata after a write to a resource that is being deleted. Throws unless it only removes finalizers. */
export function metadataWhileDeleting(previous: Metadata, written: Metadata, dataChanged: boolean): Metadata {
  const [held, kept] = [new Set(finalizersOf(previous)), new Set(finalizersOf(written))];
  // A caller that removes a finalizer does not have to send the deletion timestamp back.
  const metadata =
    kept.size < held.size ? { [DELETION_TIMESTAMP]: previous[DELETION_TIMESTAMP] ?? '', ...written } : written;
  const restIsSame = sameData({ ...previous, [FINALIZERS]: '' }, { ...metadata, [FINALIZERS]: '' });
  if (dataChanged || !restIsSame || [...kept].some((name) => !held.has(name))) {
    throw invalid('the resource is being deleted: a write may only remove finalizers');
  }
  return metadata;
}

export function withFinalizer(metadata: Metadata, name: string): Metadata {
  const held = finalizersOf(metadata);
  return held.includes(name) ? metadata : { ...metadata, [FINALIZERS]: [...held, name].join(' ') };
}

/** For a write that leaves the finalizers as they are, unless it names them. */
export function withStoredFinalizers(written: Metadata, stored: Metadata | undefined): Metadata {
  if (!stored || Object.hasOwn(written, FINALIZERS)) return written;
  const kept = [FINALIZERS, DELETION_TIMESTAMP].flatMap((key) =>
    stored[key] === undefined ? [] : [[key, stored[key]]],
  );
  return { ...Object.fromEntries(kept), ...written };
}

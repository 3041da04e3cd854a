import { create, type DescMessage, equals, type Message, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { type Status, StatusSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { DATA_LIMITS, fromBinary } from '../../lib/protobuf/decode.js';
import { newUlid } from '../../lib/text/ulid.js';
import { indexKeyOf } from '../../storage/index-keys.js';
import { compactMap, NONE, type Resource, type ResourceId } from '../../storage/resource.js';
import type { ResourceType, WriteInput } from '../contracts.js';
import { namespaceSources } from '../extension-points.js';
import { type FieldOwners, ownersAfterWrite } from '../field-owners.js';
import {
  checkLiveMetadata,
  finalizersOf,
  isDeleting,
  metadataWhileDeleting,
  withFinalizer,
  withStoredFinalizers,
} from '../finalizers.js';
import { checkLabels } from '../labels.js';
import { checkName, DEFAULT, describeKey, keyOf } from '../naming.js';
import { closeData } from '../schemas.js';
import { statusIn } from '../typed-status.js';
import type { Located, StateView } from '../view.js';
import { type AdmittingTransaction, checkVersion, type Decision, formerIn, hook, liveOwner } from './decision.js';

interface Data {
  readonly data: Message;
  readonly encoded?: Uint8Array | undefined;
}

/** A generic write replaces the whole resource, so its owner and status are checked even when they are absent. */
export interface Write extends WriteInput<DescMessage> {
  readonly generic?: { readonly status: Resource['status']; readonly keepsFinalizers?: boolean };
  /** Set by a patch or an apply, which has worked out the labels and the fields' owners in full. */
  readonly merged?: { readonly fieldOwners: FieldOwners };
  /** The indexes that it had in the system that it is copied from. The transaction's own index must be above them. */
  readonly imported?: Pick<Resource, 'createIndex' | 'modifyIndex'>;
}

/** The first half of admitting a write: runs the type's hooks, and authorizes the data that results. */
export function admitData(
  view: StateView,
  type: ResourceType,
  write: Write,
): Data & Pick<Decision, 'located' | 'forms'> {
  checkName(type, write.name);
  const located = view.locate(type, keyOf(type, write, view.namespace));
  const { key, before: previous, kind, stored } = located;
  const { caller, checker } = view.viewer;
  const context = {
    key,
    previous,
    caller,
    view: view.system,
    generic: write.generic !== undefined,
    now: view.source.clock.now(),
  };
  const given = create(type.schema, write.data);
  if (type.authorizeFirst || kind) checker.demand(type, 'write', key, previous?.data ?? given);
  // A resource that is being deleted is not validated. It may have become invalid, and its finalizers must still be
  // removable. For the same reason it gets no default that has been declared since.
  const isLive = !previous || !isDeleting(previous);
  const isFrozen = !isLive && sameData(previous.data, given);
  const { data, encoded } = detached(
    type,
    (!isFrozen && hook(key, () => type.mutate?.(given, context))) || given,
    previous,
  );
  if (isLive) hook(key, () => type.validate?.(data, context));
  const forms = data === previous?.data ? undefined : kind?.formsAfterWrite(type, data, stored);
  // No version is a way round another's rules.
  for (const other of kind && forms ? kind.versions.filter(({ id }) => id !== type.id) : []) {
    const [otherKey, form] = [{ ...key, type: other.id }, closeData(other, forms?.get(other.version) as Message)];
    hook(otherKey, () => other.validate?.(form, { ...context, key: otherKey, previous: formerIn(located, other) }));
  }
  checker.demand(type, 'write', key, data, { previous: previous?.data });
  if (previous) checker.demand(type, 'write', key, previous.data);
  return { located, data, encoded, forms };
}

export function admitWrite(
  tx: AdmittingTransaction,
  type: ResourceType,
  write: Write,
): Decision & { readonly written: Resource } {
  const { located, data, encoded, forms } = admitData(tx, type, write);
  const { key, before: previous } = located;
  // Reactions may create resources in a namespace that is being deleted, or else the change that caused them would
  // fail.
  if (!previous && !tx.isReaction) checkNamespace(tx, key.namespace);
  if (previous && write.uid && write.uid !== previous.id.uid) {
    throw new PraetorError('failed_precondition', `${describeKey(key)} now has another uid than ${quote(write.uid)}`);
  }
  checkVersion(key, previous, write.version);
  if (write.generic) checkStatusUnchanged(type, previous, write.generic.status);
  const owner = previous ? sameOwner(previous, write) : write.owner && liveOwner(tx, write.owner);

  const dataChanged = data !== previous?.data;
  const metadata = admitMetadata(tx, type, located, write, dataChanged);
  const labels = admitLabels(previous, write);
  const fieldOwners = write.merged
    ? write.merged.fieldOwners
    : previous?.fieldOwners && ownersAfterWrite(previous, { metadata, labels }, dataChanged);
  const isSameGeneration = previous !== undefined && !dataChanged && sameData(previous.metadata, metadata);
  const { imported } = write;
  const keepsIndexes = !imported || imported.modifyIndex === previous?.modifyIndex;
  if (isSameGeneration && keepsIndexes && labels === previous.labels && sameData(previous.fieldOwners, fieldOwners)) {
    return { located, after: previous, written: previous };
  }

  const plain: Resource = {
    id: previous?.id ?? {
      type: key.type,
      partition: key.partition,
      namespace: key.namespace,
      name: key.name,
      uid: newUlid(),
    },
    owner,
    version: tx.index,
    generation: isSameGeneration ? previous.generation : newUlid(),
    createIndex: imported?.createIndex ?? previous?.createIndex ?? tx.index,
    modifyIndex: imported?.modifyIndex ?? (dataChanged || !previous ? tx.index : previous.modifyIndex),
    metadata,
    labels,
    status: compactMap(previous?.status),
    data,
  };
  const written = fieldOwners ? { ...plain, fieldOwners } : plain;
  const released = isDeleting(written) && finalizersOf(metadata).length === 0;
  return { located, after: released ? undefined : written, written, encoded, forms };
}

function admitMetadata(
  tx: AdmittingTransaction,
  type: ResourceType,
  located: Located,
  write: Write,
  dataChanged: boolean,
): Resource['metadata'] {
  const { key, before: previous } = located;
  const given =
    write.metadata && write.generic?.keepsFinalizers
      ? withStoredFinalizers(write.metadata, previous?.metadata)
      : write.metadata;
  let metadata = compactMap(given ? { ...given } : previous?.metadata);
  const isGoing = previous !== undefined && isDeleting(previous);
  for (const { finalizer, declared } of located.kind?.versions ?? [type]) {
    if (finalizer && !(isGoing && tx.caller.system)) metadata = withStoredOrNew(metadata, finalizer, previous);
    const mayRemove = (): boolean => isGoing && tx.viewer.checker.mayWriteStatus(type, key, previous.data);
    if (declared?.finalizer && !mayRemove()) metadata = withStoredOrNew(metadata, declared.finalizer, previous);
  }
  if (isGoing) return metadataWhileDeleting(previous.metadata, metadata, dataChanged);
  checkLiveMetadata(type, metadata);
  return metadata;
}

/** A finalizer that has been removed from a deleted resource does not come back. */
function withStoredOrNew(
  metadata: Resource['metadata'],
  finalizer: string,
  previous: Resource | undefined,
): Resource['metadata'] {
  const isReleased = previous && isDeleting(previous) && !finalizersOf(previous.metadata).includes(finalizer);
  return isReleased ? metadata : withFinalizer(metadata, finalizer);
}

/** Returns the stored object if they stay the same. */
function admitLabels(previous: Resource | undefined, { labels: given, merged }: Write): Resource['labels'] {
  const stored = previous?.labels ?? NONE;
  if (!given || (compactMap(given) === NONE && !merged) || sameData(stored, given)) return stored;
  if (previous && isDeleting(previous))
    throw invalid('the resource is being deleted: a write may only remove finalizers');
  checkLabels(given);
  return compactMap({ ...given });
}

// Copies the data by encoding and decoding it. That proves that it can be stored, and gives exactly what a restart
// would load. The copy shares nothing with the caller's objects or the request's buffer.
function detached({ id, schema }: ResourceType, init: MessageInitShape<DescMessage>, stored?: Resource): Data {
  return orInvalid(`invalid data for ${id}`, () => {
    const given = create(schema, init);
    if (stored && sameData(stored.data, given)) return { data: stored.data };
    const encoded = toBinary(schema, given);
    const data = fromBinary(schema, encoded, DATA_LIMITS);
    // What a hook returns may equal the stored data only once it has been through this.
    return stored && sameData(stored.data, data) ? { data: stored.data } : { data, encoded };
  });
}

export function checkNamespace(view: StateView, namespace: string): void {
  if (namespace === '' || namespace === DEFAULT) return;
  if (view.extensions(namespaceSources).some((exists) => exists(view.system, namespace))) return;
  throw invalid(`the namespace ${quote(namespace)} does not exist`);
}

function checkStatusUnchanged(type: ResourceType, previous: Resource | undefined, written: Resource['status']): void {
  const [entries, stored] = [Object.entries(written), new Map(Object.entries(previous?.status ?? {}))];
  const isEcho = ([key, status]: [string, Status]): boolean => {
    const original = stored.get(key);
    return original !== undefined && equals(StatusSchema, statusIn(type, original), status);
  };
  if (entries.length > 0 && (entries.length !== stored.size || !entries.every(isEcho))) {
    throw invalid('a Write cannot change the status: use WriteStatus');
  }
}

function sameOwner({ owner: stored }: Resource, { owner: given, generic }: Write): ResourceId | undefined {
  const same = given
    ? stored &&
      given.name === stored.name &&
      (given.uid === '' ? indexKeyOf(stored) === indexKeyOf(given) : given.uid === stored.uid)
    : !stored || !generic;
  if (!same) throw invalid('the owner of a resource cannot be changed by a write: use SetOwner');
  return stored;
}

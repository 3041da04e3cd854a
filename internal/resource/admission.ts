// Admission: the checks that every write, status write and delete passes. These functions return decisions and store
// nothing.
import { create, type DescMessage, equals, type Message, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { timestampFromDate } from '@bufbuild/protobuf/wkt';
import { type Status, StatusSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { sameData } from '../lib/collections/plain-data.js';
import { invalid, messageOf, orInvalid, PraetorError, quote } from '../lib/errors.js';
import { DATA_LIMITS, fromBinary } from '../lib/protobuf/decode.js';
import { newUlid } from '../lib/text/ulid.js';
import { indexKeyOf } from '../storage/index-keys.js';
import { compactMap, type Resource, type ResourceId, type ResourceKey } from '../storage/resource.js';
import type { ResourceType, VersionedTarget, WriteInput } from './contracts.js';
import { namespaceSources } from './extension-points.js';
import {
  checkLiveMetadata,
  DELETION_TIMESTAMP,
  finalizersOf,
  isDeleting,
  metadataWhileDeleting,
  withFinalizer,
} from './finalizers.js';
import { checkName, DEFAULT, describeKey, keyOf } from './naming.js';
import { refuseAsync } from './synchronous.js';
import type { StateView } from './view.js';

/** The resource to store under a primary key. If `after` is the same object as `before`, nothing changes. */
export interface Decision {
  readonly indexKey: string;
  readonly before: Resource | undefined;
  readonly after: Resource | undefined;
  /** The encoded data of `after`, if admission has encoded it already. */
  readonly encoded?: Uint8Array | undefined;
}

interface Data {
  readonly data: Message;
  readonly encoded?: Uint8Array | undefined;
}

interface Located {
  readonly key: ResourceKey;
  readonly indexKey: string;
  readonly before: Resource | undefined;
}

/** The transaction whose change is being admitted. */
export interface AdmittingTransaction extends StateView {
  readonly index: number;
  readonly now: Date;
  readonly isReaction: boolean;
}

/** A generic write replaces the whole resource, so its owner and status are checked even when they are absent. */
export interface Write extends WriteInput<DescMessage> {
  readonly generic?: { readonly status: Resource['status'] };
}

/** The first half of admitting a write: runs the type's hooks, and authorizes the data that results. */
export function admitData(view: StateView, type: ResourceType, write: Write): Located & Data {
  checkName(type, write.name);
  const key = keyOf(type, write, view.namespace);
  const indexKey = indexKeyOf(key);
  const previous = view.source.state.get(indexKey);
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
  if (type.authorizeFirst) checker.demand(type, 'write', key, previous?.data ?? given);
  const { data, encoded } = detached(type, hook(key, () => type.mutate?.(given, context)) ?? given, previous);
  // A resource that is being deleted is not validated. It may have become invalid, and its finalizers must still be
  // removable.
  if (!previous || !isDeleting(previous)) hook(key, () => type.validate?.(data, context));
  checker.demand(type, 'write', key, data, { previous: previous?.data });
  if (previous) checker.demand(type, 'write', key, previous.data);
  return { key, indexKey, before: previous, data, encoded };
}

export function admitWrite(
  tx: AdmittingTransaction,
  type: ResourceType,
  write: Write,
): Decision & { readonly written: Resource } {
  const { key, indexKey, before: previous, data, encoded } = admitData(tx, type, write);
  // Reactions may create resources in a namespace that is being deleted, or else the change that caused them would
  // fail.
  if (!previous && !tx.isReaction) checkNamespace(tx, key.namespace);
  if (previous && write.uid && write.uid !== previous.id.uid) {
    throw new PraetorError('failed_precondition', `${describeKey(key)} now has another uid than ${quote(write.uid)}`);
  }
  checkVersion(key, previous, write.version);
  if (write.generic) checkStatusUnchanged(previous, write.generic.status);
  const owner = previous ? sameOwner(previous, write) : write.owner && liveOwner(tx, write.owner);

  const dataChanged = !previous || !sameData(previous.data, data);
  let metadata = compactMap(write.metadata ? { ...write.metadata } : previous?.metadata);
  if (type.finalizer && !(previous && isDeleting(previous) && tx.caller.system))
    metadata = withFinalizer(metadata, type.finalizer);
  if (previous && isDeleting(previous)) metadata = metadataWhileDeleting(previous.metadata, metadata, dataChanged);
  else checkLiveMetadata(type, metadata);
  if (previous && !dataChanged && sameData(previous.metadata, metadata)) {
    return { indexKey, before: previous, after: previous, written: previous };
  }

  const written: Resource = {
    id: previous?.id ?? {
      type: key.type,
      partition: key.partition,
      namespace: key.namespace,
      name: key.name,
      uid: newUlid(),
    },
    owner,
    version: tx.index,
    generation: newUlid(),
    createIndex: previous?.createIndex ?? tx.index,
    modifyIndex: dataChanged ? tx.index : previous.modifyIndex,
    metadata,
    status: compactMap(previous?.status),
    data,
  };
  const released = isDeleting(written) && finalizersOf(metadata).length === 0;
  return { indexKey, before: previous, after: released ? undefined : written, written, encoded };
}

export function admitStatus(
  tx: AdmittingTransaction,
  type: ResourceType,
  target: Exclude<VersionedTarget, string>,
  name: string,
  status: Status,
): Decision & { readonly after: Resource } {
  const { key, indexKey, before } = existing(tx, type, target);
  if (name === '') throw invalid('a status needs a key');
  const untyped = status.conditions.findIndex((condition) => condition.type === '');
  if (untyped >= 0) throw invalid(`status.conditions[${untyped}].type is required`);
  if (!before) throw new PraetorError('not_found', `${describeKey(key)} does not exist with that uid`);
  checkVersion(key, before, target.version);
  const stored = Object.hasOwn(before.status, name) ? before.status[name] : undefined;
  if (stored && equals(StatusSchema, { ...stored, updatedAt: undefined }, status))
    return { indexKey, before, after: before };
  const stamped = fromBinary(StatusSchema, toBinary(StatusSchema, { ...status, updatedAt: timestampFromDate(tx.now) }));
  return { indexKey, before, after: { ...before, version: tx.index, status: { ...before.status, [name]: stamped } } };
}

export function admitDelete(
  tx: AdmittingTransaction,
  type: ResourceType,
  target: VersionedTarget,
  generic: boolean,
): Decision {
  const { key, indexKey, before } = existing(tx, type, target);
  if (!before) return { indexKey, before, after: before };
  checkVersion(key, before, typeof target === 'string' ? undefined : target.version);
  if (isDeleting(before)) return { indexKey, before, after: before };
  hook(key, () => type.validateDelete?.(before, { view: tx.system, generic, caller: tx.caller, now: tx.now }));
  if (finalizersOf(before.metadata).length === 0) return { indexKey, before, after: undefined };
  const metadata = { ...before.metadata, [DELETION_TIMESTAMP]: tx.now.toISOString().replace(/\.\d+/, '') };
  return {
    indexKey,
    before,
    after: { ...before, version: tx.index, modifyIndex: tx.index, generation: newUlid(), metadata },
  };
}

function existing(tx: AdmittingTransaction, type: ResourceType, target: VersionedTarget): Located {
  const key = keyOf(type, target, tx.namespace);
  const indexKey = indexKeyOf(key);
  const found = tx.source.state.get(indexKey);
  tx.viewer.checker.demand(type, 'write', key, found?.data);
  const uid = typeof target === 'string' ? undefined : target.uid;
  return { key, indexKey, before: uid && uid !== found?.id.uid ? undefined : found };
}

// Copies the data by encoding and decoding it. That proves that it can be stored, and gives exactly what a restart
// would load. The copy shares nothing with the caller's objects or the request's buffer.
function detached({ id, schema }: ResourceType, init: MessageInitShape<DescMessage>, stored?: Resource): Data {
  return orInvalid(`invalid data for ${id}`, () => {
    const given = create(schema, init);
    if (stored && sameData(stored.data, given)) return { data: stored.data };
    const encoded = toBinary(schema, given);
    return { data: fromBinary(schema, encoded, DATA_LIMITS), encoded };
  });
}

/** Runs a type's hook. Any error that it throws rejects the change. */
function hook<T>(key: ResourceKey, run: () => T): T {
  try {
    return refuseAsync(run(), "a type's hook");
  } catch (cause) {
    if (cause instanceof PraetorError) throw cause;
    throw new PraetorError('invalid_argument', `${describeKey(key)}: ${messageOf(cause)}`, { cause });
  }
}

export function checkNamespace(view: StateView, namespace: string): void {
  if (namespace === '' || namespace === DEFAULT) return;
  if (view.extensions(namespaceSources).some((exists) => exists(view.system, namespace))) return;
  throw invalid(`the namespace ${quote(namespace)} does not exist`);
}

function checkVersion(key: ResourceKey, stored: Resource | undefined, wanted: number | undefined): void {
  if (wanted === undefined || wanted === (stored?.version ?? 0)) return;
  const actual = stored ? `is at version ${stored.version}` : 'does not exist';
  throw new PraetorError('aborted', `the version does not match: ${describeKey(key)} ${actual}`);
}

function checkStatusUnchanged(previous: Resource | undefined, written: Resource['status']): void {
  const [entries, stored] = [Object.entries(written), new Map(Object.entries(previous?.status ?? {}))];
  const isEcho = ([key, status]: [string, Status]): boolean => {
    const original = stored.get(key);
    return original !== undefined && equals(StatusSchema, original, status);
  };
  if (entries.length > 0 && (entries.length !== stored.size || !entries.every(isEcho))) {
    throw invalid('a Write cannot change the status: use WriteStatus');
  }
}

function sameOwner({ owner: stored }: Resource, { owner: given, generic }: Write): ResourceId | undefined {
  const same = given
    ? stored && indexKeyOf(stored) === indexKeyOf(given) && (given.uid === '' || given.uid === stored.uid)
    : !stored || !generic;
  if (!same) throw invalid('the owner of a resource cannot be changed');
  return stored;
}

// Requires the owner to exist. A resource whose owner is already deleted would never be garbage-collected.
function liveOwner(tx: AdmittingTransaction, given: ResourceId): ResourceId {
  const type = tx.source.registry.type(given.type);
  const owner = tx.get(type, given);
  if (!owner) throw invalid(`the owner, ${describeKey(given)}, does not exist${given.uid && ' with that uid'}`);
  return owner.id;
}

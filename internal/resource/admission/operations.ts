// Admission of the changes that leave the data alone: a status, a delete and a new owner.
import { equals, toBinary } from '@bufbuild/protobuf';
import { type Any, timestampFromDate } from '@bufbuild/protobuf/wkt';
import { type Status, StatusSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, missing, PraetorError, violating } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { newUlid } from '../../lib/text/ulid.js';
import { inVersion, type Resource, type ResourceId } from '../../storage/resource.js';
import type { ResourceType, VersionedTarget } from '../contracts.js';
import { DELETION_TIMESTAMP, FOREGROUND, finalizersOf, isDeleting, withFinalizer } from '../finalizers.js';
import { describeKey, keyOf } from '../naming.js';
import { checkedStatusData, statusIn } from '../typed-status.js';
import type { Located } from '../view.js';
import { type AdmittingTransaction, checkVersion, type Decision, formerIn, hook, liveOwner } from './decision.js';

export function admitStatus(
  tx: AdmittingTransaction,
  type: ResourceType,
  target: Exclude<VersionedTarget, string>,
  name: string,
  given: Status,
): Decision & { readonly after: Resource } {
  const located = tx.locate(type, keyOf(type, target, tx.namespace));
  const { key, before } = located;
  tx.viewer.checker.demandStatus(type, key, before?.data);
  if (name === '') throw invalid('a status needs a key');
  const untyped = given.conditions.findIndex((condition) => condition.type === '');
  if (untyped >= 0) throw missing(`status.conditions[${untyped}].type`);
  const status = given.data ? { ...given, data: hook(key, () => checkedStatusData(type, given.data as Any)) } : given;
  if (!before || (target.uid && target.uid !== before.id.uid))
    throw new PraetorError('not_found', `${describeKey(key)} does not exist with that uid`);
  checkVersion(key, before, target.version);
  const stored = Object.hasOwn(before.status, name) ? before.status[name] : undefined;
  if (stored && equals(StatusSchema, { ...statusIn(type, stored), updatedAt: undefined }, status))
    return { located, after: before };
  const stamped = fromBinary(StatusSchema, toBinary(StatusSchema, { ...status, updatedAt: timestampFromDate(tx.now) }));
  return { located, after: { ...before, version: tx.index, status: { ...before.status, [name]: stamped } } };
}

/** With `isHeld`, the resource is only marked, and stays until what it owns has gone. */
export function admitDelete(
  tx: AdmittingTransaction,
  type: ResourceType,
  target: VersionedTarget,
  generic: boolean,
  isHeld = false,
): Decision {
  const located = existing(tx, type, target);
  const { key, before } = located;
  if (!before) return { located, after: before };
  checkVersion(key, before, typeof target === 'string' ? undefined : target.version);
  if (isDeleting(before)) return { located, after: before };
  checkDeletable(tx, type, located, generic);
  const held = isHeld ? withFinalizer(before.metadata, FOREGROUND) : before.metadata;
  if (finalizersOf(held).length === 0) return { located, after: undefined };
  const metadata = { ...held, [DELETION_TIMESTAMP]: tx.now.toISOString().replace(/\.\d+/, '') };
  return { located, after: { ...before, version: tx.index, modifyIndex: tx.index, generation: newUlid(), metadata } };
}

export function admitOwner(
  tx: AdmittingTransaction,
  type: ResourceType,
  target: VersionedTarget,
  given: ResourceId | undefined,
  generic: boolean,
): Decision & { readonly after: Resource } {
  const located = existing(tx, type, target);
  const { key, before } = located;
  if (!before) throw new PraetorError('not_found', `${describeKey(key)} does not exist`);
  checkVersion(key, before, typeof target === 'string' ? undefined : target.version);
  const owner = given && liveOwner(tx, given);
  if (owner?.uid === before.owner?.uid) return { located, after: before };
  // The server deletes what an owner leaves behind, so whoever sets or clears one must be able to delete it too.
  if (!tx.caller.system) checkDeletable(tx, type, located, generic);
  for (let above = owner; above; above = ownerOf(tx, above))
    if (above.uid === before.id.uid)
      throw violating({ field: 'owner', description: 'a resource cannot own itself, or one of its owners' });
  return { located, after: { ...before, owner, version: tx.index } };
}

function ownerOf(tx: AdmittingTransaction, id: ResourceId): ResourceId | undefined {
  // The version that it was named in may have been removed. The uid tells which of the others shows it.
  const versions = tx.types().filter((type) => inVersion(id.type, type.version) === type.id);
  return versions.flatMap((type) => tx.system.get(type, id) ?? [])[0]?.owner;
}

function checkDeletable(tx: AdmittingTransaction, type: ResourceType, located: Located, generic: boolean): void {
  const context = { view: tx.system, generic, caller: tx.caller, now: tx.now };
  for (const each of located.kind?.versions ?? [type]) {
    const resource = each.validateDelete && (each.id === type.id ? located.before : formerIn(located, each));
    if (resource) hook(located.key, () => each.validateDelete?.(resource, context));
  }
}

function existing(tx: AdmittingTransaction, type: ResourceType, target: VersionedTarget): Located {
  const located = tx.locate(type, keyOf(type, target, tx.namespace));
  tx.viewer.checker.demand(type, 'write', located.key, located.before?.data);
  const uid = typeof target === 'string' ? undefined : target.uid;
  return uid && uid !== located.before?.id.uid ? { ...located, before: undefined, stored: undefined } : located;
}

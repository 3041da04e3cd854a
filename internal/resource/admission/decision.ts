import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { RuleError } from '../../lib/protobuf/annotations.js';
import type { Resource, ResourceId, ResourceKey } from '../../storage/resource.js';
import type { ResourceType } from '../contracts.js';
import { FOREGROUND, finalizersOf, isDeleting } from '../finalizers.js';
import { describeKey } from '../naming.js';
import { refuseAsync } from '../synchronous.js';
import type { Forms } from '../versions/kind.js';
import type { Located, StateView } from '../view.js';

/** The resource to store, in the version that was asked for. If it is the same object as `located.before`, nothing changes. */
export interface Decision {
  readonly located: Located;
  readonly after: Resource | undefined;
  /** The encoded data of `after`, if admission has encoded it already. */
  readonly encoded?: Uint8Array | undefined;
  /** The new data in all versions, if the kind has several. */
  readonly forms?: Forms | undefined;
}

/** The transaction whose change is being admitted. */
export interface AdmittingTransaction extends StateView {
  readonly index: number;
  readonly now: Date;
  readonly isReaction: boolean;
}

/** Runs a type's hook. Any error that it throws rejects the change. */
export function hook<T>(key: ResourceKey, run: () => T): T {
  try {
    return refuseAsync(run(), "a type's hook");
  } catch (cause) {
    if (cause instanceof PraetorError) throw cause;
    const violations =
      cause instanceof RuleError ? cause.violations : [{ field: 'data', description: messageOf(cause) }];
    throw new PraetorError('invalid_argument', `${describeKey(key)}: ${messageOf(cause)}`, { cause, violations });
  }
}

export function checkVersion(key: ResourceKey, stored: Resource | undefined, wanted: number | undefined): void {
  if (wanted === undefined || wanted === (stored?.version ?? 0)) return;
  const actual = stored ? `is at version ${stored.version}` : 'does not exist';
  throw new PraetorError('aborted', `the version does not match: ${describeKey(key)} ${actual}`);
}

/** A resource that cannot be converted counts as new, so that a write can repair it. */
export function formerIn({ kind, stored }: Located, type: ResourceType): Resource | undefined {
  try {
    return stored && kind?.show(type, stored);
  } catch {
    return undefined;
  }
}

// Requires the owner to exist. A resource whose owner is already deleted would never be garbage-collected.
export function liveOwner(tx: AdmittingTransaction, given: ResourceId): ResourceId {
  const type = tx.source.registry.type(given.type);
  const owner = tx.get(type, given);
  if (!owner) throw invalid(`the owner, ${describeKey(given)}, does not exist${given.uid && ' with that uid'}`);
  if (isDeleting(owner) && finalizersOf(owner.metadata).includes(FOREGROUND))
    throw invalid(`the owner, ${describeKey(given)}, is being deleted`);
  return owner.id;
}

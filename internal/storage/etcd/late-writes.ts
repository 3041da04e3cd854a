// Release 0.1.0 could apply a checkpoint's transaction after a later checkpoint, which restored old rows. This file
// detects such rows while a server loads. `repair.ts` repairs them.
import { KV, type Pair } from '../../../gen/etcdserverpb/etcd_pb.js';
import { quote } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import { InconsistentState } from '../load.js';
import type { Context } from './context.js';
import { getAt, textOf } from './keys.js';

/** The last complete checkpoint. */
export interface Checkpoint {
  /** The last batch that is wholly in the rows. */
  readonly number: number;
  /** etcd's revision when it was completed. */
  readonly revision: bigint;
}

export function checkpointOf(pair: Pair | undefined): Checkpoint {
  return { number: Number(textOf(pair?.value)), revision: pair?.modRevision ?? 0n };
}

/**
 * Checks a row that is newer than the last checkpoint, and that the log does not override. An unfinished checkpoint
 * writes only rows that the log overrides, so this one was written late. That did no harm if its value stayed the same.
 */
export async function refuseLateWrite(context: Context, { key, value }: Pair, { revision }: Checkpoint): Promise<void> {
  const [earlier] = (await valuesAt(context, [key], revision)) ?? [];
  if (!earlier || Buffer.compare(earlier, value) !== 0)
    throw new InconsistentState(`the key ${quote(textOf(key))} was written after the last checkpoint`);
}

/** The keys' values at an earlier revision. Resolves to undefined if etcd has compacted that revision. */
export async function valuesAt(
  { etcd }: Context,
  keys: readonly Uint8Array[],
  revision: bigint,
): Promise<(Uint8Array | undefined)[] | undefined> {
  try {
    const { results } = await etcd.call(KV.method.txn, { success: keys.map((key) => getAt(key, revision)) });
    return results.map(({ range }) => range?.pairs[0]?.value);
  } catch (error) {
    if (statusOf(error).details.includes('compacted')) return undefined;
    throw error;
  }
}

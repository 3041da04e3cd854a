import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { statusOf } from '../../lib/grpc/calls.js';
import { Status } from '../../lib/grpc/wire.js';
import type { Etcd } from './client.js';
import type { Limits } from './context.js';
import { holds, type Keys, type Operation, put, remove } from './keys.js';

/** Larger transactions would only delay etcd's other requests. Managed members are started with these limits. */
export const PREFERRED_LIMITS: Limits = { operations: 1024, bytes: 2 ** 20 };
/** Room for the keys and the guard around a transaction's data. */
const OVERHEAD_BYTES = 4096;

/** Finds an etcd cluster's limits, by sending it transactions whose guard is never true. */
export async function probeLimits(etcd: Etcd, keys: Keys): Promise<Limits> {
  const accepts = async (success: Operation[]): Promise<boolean> => {
    try {
      await etcd.call(KV.method.txn, { compare: [holds(keys.fence, Buffer.from('no term'))], success });
      return true;
    } catch (error) {
      const { code, details } = statusOf(error);
      if (code === Status.INVALID_ARGUMENT || details.includes('larger than max')) return false;
      throw error;
    }
  };
  let { operations, bytes } = PREFERRED_LIMITS;
  while (bytes >= 2 ** 16 && !(await accepts([put(keys.fence, Buffer.alloc(bytes + OVERHEAD_BYTES))]))) bytes /= 2;
  while (operations >= 4 && !(await accepts(Array(operations).fill(remove(keys.fence))))) operations /= 2;
  if (bytes < 2 ** 16 || operations < 4)
    throw new Error('etcd must take at least 4 operations and 68 KiB in a transaction');
  return { operations, bytes };
}

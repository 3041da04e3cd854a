import { randomUUID } from 'node:crypto';
import { KV } from '../../../gen/etcdserverpb/etcd_pb.js';
import { NotApplied } from '../backend.js';
import type { Context, Limits } from './context.js';
import { type Guard, holds, type Operation, put } from './keys.js';

const OPERATION_OVERHEAD_BYTES = 16;

/** Whether a value of the key `fence` belongs to this term. */
export function isFenceOf(term: string, fence: string): boolean {
  return fence === term || fence.startsWith(`${term} `);
}

/**
 * Sends operations to etcd in transactions that fit its limits. Each transaction requires the key `fence` to hold the
 * value that the previous one gave it, and gives it a new random value. A transaction that timed out may be applied at
 * any later time, but only as the direct successor of the one that it was built on: once a later checkpoint has written
 * anything, or another server has taken the lead, its compare fails.
 */
export class FencedWriter {
  #operations: Operation[] = [];
  #bytes = 0;

  constructor(
    private readonly context: Context,
    private readonly term: string,
    /** The value of `fence` at the revision from which the operations were worked out. */
    private fence: string,
    readonly limits: Limits,
    private readonly signal: AbortSignal,
  ) {}

  async add(operation: Operation, bytes: number): Promise<void> {
    const size = bytes + OPERATION_OVERHEAD_BYTES;
    // The fence takes one operation.
    if (this.#operations.length + 1 === this.limits.operations || this.#bytes + size > this.limits.bytes)
      await this.flush();
    this.#operations.push(operation);
    this.#bytes += size;
  }

  async flush(): Promise<void> {
    if (this.#operations.length > 0) await this.send(this.#operations);
    [this.#operations, this.#bytes] = [[], 0];
  }

  /** One transaction of at most three operations, apart from those that were added. */
  async send(operations: readonly Operation[], guards: readonly Guard[] = []): Promise<void> {
    const { etcd, keys, checkpointTimeoutMs } = this.context;
    this.signal.throwIfAborted();
    const next = `${this.term} ${randomUUID()}`;
    const { succeeded } = await etcd.call(
      KV.method.txn,
      {
        compare: [holds(keys.fence, Buffer.from(this.fence)), ...guards],
        success: [...operations, put(keys.fence, next)],
      },
      { timeoutMs: checkpointTimeoutMs },
    );
    if (!succeeded) throw new NotApplied('another checkpoint, or another leader, has written to etcd meanwhile');
    this.fence = next;
  }
}

import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import type { Etcd } from '../storage/etcd/client.js';
import { holds, remove } from '../storage/etcd/keys.js';

/** How much of what this server has written may stay in the Raft log that each member holds in memory. */
const BUDGET_BYTES = 32 * 2 ** 20;
/** Where etcd keeps many entries, the budget allows this much for each. Less would pad batches of small writes too. */
const BUDGET_BYTES_PER_ENTRY = 12 * 1024;
const SAMPLE_BYTES = 2 ** 20;
/** Sent at once. Writes get their turn between two rounds. */
const NO_OPS_PER_ROUND = 256;

// A transaction that could write goes through the log. This one deletes a key only if that key does not exist, so it
// changes nothing whenever it is applied.
const UNUSED_KEY = Buffer.from('no-op');
const NO_OP = { compare: [holds(UNUSED_KEY, undefined)], success: [remove(UNUSED_KEY)] };

/** When the log ended at `index`, this server had written `bytes` in all. */
interface Sample {
  readonly index: number;
  readonly bytes: number;
}

/**
 * Bounds etcd's in-memory Raft log by bytes. etcd keeps a fixed number of entries whatever their size, and one of ours
 * may be a megabyte. So once the entries that it keeps add up to more than the budget, this appends no-ops until etcd
 * drops the oldest. Small writes push each other out in time, and cause no no-ops.
 */
export class LogPadding {
  /** Oldest first. */
  readonly #samples: Sample[] = [];
  #sampledBytes = 0;

  constructor(
    private readonly etcd: Etcd,
    /** An entry has left every member's memory once this many have followed it. */
    private readonly retainedEntries: number,
    private readonly lastIndex: () => Promise<number>,
  ) {}

  /** Resolves once the log is within the budget. */
  async step(): Promise<void> {
    while (this.#samples.length > 0 || this.etcd.writtenBytes - this.#sampledBytes >= SAMPLE_BYTES) {
      const count = Math.min(await this.#missingEntries(), NO_OPS_PER_ROUND);
      if (count <= 0) return;
      await Promise.all(Array.from({ length: count }, () => this.etcd.call(KV.method.txn, NO_OP)));
    }
  }

  async #missingEntries(): Promise<number> {
    const bytes = this.etcd.writtenBytes;
    const budget = Math.max(BUDGET_BYTES, this.retainedEntries * BUDGET_BYTES_PER_ENTRY);
    const isOverBudget = (sample: Sample): boolean => bytes - sample.bytes >= budget;
    const isSampleDue = bytes - this.#sampledBytes >= SAMPLE_BYTES;
    if (!isSampleDue && !this.#samples.some(isOverBudget)) return 0;
    const index = await this.lastIndex();
    // The index goes back when the server joins a recovered cluster, whose log the earlier samples do not describe.
    if (index < (this.#samples.at(-1)?.index ?? 0)) this.#samples.length = 0;
    if (isSampleDue) {
      this.#samples.push({ index, bytes });
      this.#sampledBytes = bytes;
    }
    const newest = this.#samples.findLast(isOverBudget);
    if (!newest) return 0;
    const missing = newest.index + this.retainedEntries - index;
    this.#samples.splice(0, this.#samples.indexOf(newest) + (missing > 0 ? 0 : 1));
    return missing;
  }
}

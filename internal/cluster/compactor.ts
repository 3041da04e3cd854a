import { KV, type StatusResponse } from '../../gen/etcdserverpb/etcd_pb.js';
import { CompactionService } from '../../gen/praetor/cluster/v1/compaction_pb.js';
import { statusOf } from '../lib/grpc/calls.js';
import type { EtcdDependencies } from './dependencies.js';

const LEAST_BYTES = 8 * 2 ** 20;
/**
 * A compaction visits every key, so a large database is compacted only after this fraction of its size has been
 * written.
 */
const SHARE_OF_DATABASE = 0.25;
const COMPACT_TIMEOUT_MS = 5 * 60_000;

/**
 * Compacts etcd's history by the bytes that this server has written. etcd maps its file into memory, and its own
 * compaction goes by time alone, so the file would otherwise hold all that was overwritten within `history`.
 */
export class Compactor {
  /** The next compaction is due when this server's total of written bytes reaches this. */
  #dueAtBytes = LEAST_BYTES;
  /** A revision that every server had passed at the previous step. */
  #candidate: bigint | undefined;
  #compacted = 0n;

  constructor(
    private readonly deps: Pick<EtcdDependencies, 'etcd' | 'book' | 'rpc' | 'electionMs'>,
    private readonly status: () => Promise<StatusResponse>,
  ) {}

  /**
   * A server that has just picked a revision to read at reports it only once etcd's answer has reached it. So a
   * revision is compacted only if all servers were past it at two steps in a row.
   */
  async step(): Promise<void> {
    const { etcd } = this.deps;
    const [bytes, previous] = [etcd.writtenBytes, this.#candidate];
    if (bytes < this.#dueAtBytes) return;
    this.#candidate = undefined;
    const oldest = await this.#oldestInUse();
    if (previous === undefined || previous <= this.#compacted || oldest < previous) {
      this.#candidate = oldest;
      return;
    }
    // If this arrives late it drops only history that is older still, or etcd refuses it as already done.
    await etcd
      .call(KV.method.compact, { revision: previous, physical: true }, { timeoutMs: COMPACT_TIMEOUT_MS })
      .catch((error: unknown) => statusOf(error).details.includes('has been compacted') || Promise.reject(error));
    this.#compacted = previous;
    const { dbSizeInUse } = await this.status();
    this.#dueAtBytes = bytes + Math.max(LEAST_BYTES, Number(dbSizeInUse) * SHARE_OF_DATABASE);
  }

  /** Rejects if a live server does not answer, or is of a release that cannot. Then only `history` applies. */
  async #oldestInUse(): Promise<bigint> {
    const { book, rpc, electionMs } = this.deps;
    // Read first: a load that begins after a server has answered is at this revision or a later one.
    let oldest = (await this.status()).header?.revision ?? 0n;
    const answers = await Promise.all(
      book.alive().map(({ id }) => rpc.call(id, CompactionService.method.oldestRevision, {}, electionMs)),
    );
    for (const { revision } of answers) if (revision !== undefined && revision < oldest) oldest = revision;
    return oldest;
  }
}

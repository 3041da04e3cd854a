import { PraetorError } from '../lib/errors.js';
import { heapLimitBytes, MIB, systemMemoryBytes } from '../lib/process/memory.js';
import type { Draft } from './draft.js';

/** The heap that a server needs with no state at all. */
const BASE_BYTES = 64 * MIB;
/**
 * During a restore the heap holds the old state, the new state and the new state's rows. One more allows for the
 * reserve.
 */
const COPIES_ON_HEAP = 4;
/** Values are outside the heap, where the file, the batch and RocksDB's or etcd's buffers hold further copies. */
const COPIES_IN_MEMORY = 12;
/** A larger state could make a snapshot too large to restore, or fill a managed etcd while it is restored. */
const LARGEST_DEFAULT_BYTES = 2048 * MIB;
const SMALLEST_DEFAULT_BYTES = 4 * MIB;
/** Once the quota is reached, health changes and similar writes may add this fraction of it. */
const RESERVE = 0.25;
/** Other writes by the servers themselves may use only part of the reserve, so that room is left for health changes. */
const SYSTEM_RESERVE = RESERVE / 2;
/** Enough for a health check to go from "passing" to "critical". Such growth is allowed even past the reserve. */
const NEGLIGIBLE_BYTES = 16;

/** A write that would take the state past its quota. It had no effect. HTTP reports it as 507. */
export class QuotaExceeded extends PraetorError {
  constructor(message: string) {
    super('resource_exhausted', message);
  }
}

/** The largest state that this process can hold, delete and restore. */
export function defaultQuotaBytes(): number {
  const byHeap = (heapLimitBytes() - BASE_BYTES) / COPIES_ON_HEAP;
  const bytes = Math.min(byHeap, systemMemoryBytes() / COPIES_IN_MEMORY, LARGEST_DEFAULT_BYTES);
  return Math.max(Math.floor(bytes / MIB) * MIB, SMALLEST_DEFAULT_BYTES);
}

export const QUOTA_ADVICE =
  'Delete data that is no longer needed, or give every server more memory. If limits.state_quota_bytes is set, raise it';

/** Limits the memory that the state uses. Only the leader enforces it, on writes. Loading a state is never refused. */
export class Quota {
  #bytes = Number.POSITIVE_INFINITY;
  /** The smallest size of the state since it exceeded the quota. The reserve is counted from this size. */
  #reserveStart: number | undefined;

  get bytes(): number {
    return this.#bytes;
  }

  set bytes(bytes: number) {
    if (bytes !== this.#bytes) [this.#bytes, this.#reserveStart] = [bytes, undefined];
  }

  /** Throws if a command's changes exceed the quota. Commands that run as the system may use the reserve. */
  admit({ state, bytesBefore, requestedBytes, freedBytes }: Draft, isSystem: boolean): void {
    this.#reserveStart = Math.max(this.#bytes, Math.min(this.#reserveStart ?? bytesBefore, bytesBefore));
    const growth = state.bytes - bytesBefore;
    // A delete must not be refused for what its reactions add, such as a key's history or a lock delay.
    if (state.bytes <= this.#bytes || growth <= 0 || requestedBytes === undefined) return;
    const reserveUsed = (state.bytes - this.#reserveStart) / this.#bytes;
    if (requestedBytes <= freedBytes && (reserveUsed <= RESERVE || growth <= NEGLIGIBLE_BYTES)) return;
    if (isSystem && reserveUsed <= SYSTEM_RESERVE) return;
    throw new QuotaExceeded(
      `The write was refused: the state takes ${megabytes(bytesBefore)}, and its quota is ${megabytes(this.#bytes)}. ` +
        `${QUOTA_ADVICE}. Reads, deletes, session renewals and health changes still work`,
    );
  }

  /** Throws if the part of a snapshot that has been read so far is already too large to replace the present state. */
  admitSnapshot(bytes: number, presentBytes: number): void {
    if (bytes <= Math.max(this.#bytes * (1 + RESERVE), presentBytes)) return;
    throw new QuotaExceeded(
      `The snapshot was refused: it holds more than the state's quota of ${megabytes(this.#bytes)}. ` +
        'Give every server more memory. If limits.state_quota_bytes is set, raise it',
    );
  }
}

export function megabytes(bytes: number): string {
  return `${Number((bytes / MIB).toFixed(1))} MiB`;
}

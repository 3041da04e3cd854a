import { PraetorError } from '../lib/errors.js';

/** A stored key and value. A backend need not understand either. */
export interface Row {
  readonly key: string;
  readonly value: Uint8Array;
}

/** Sets a row or, with no value, removes it. */
export interface RowWrite {
  readonly key: string;
  readonly value: Uint8Array | undefined;
}

/** The result of a forwarded command. It is stored with the command's changes, so that a retry can find it. */
export interface Receipt {
  readonly id: string;
  readonly output: Uint8Array;
}

export interface StoredTransaction {
  readonly index: number;
  readonly writes: readonly RowWrite[];
  readonly receipt?: Receipt | undefined;
  /** If set, the transaction replaces all rows. It is the only one in its batch, and is delivered by `Replica.load`. */
  readonly replaces?: boolean | undefined;
}

/** Transactions in order of index. A key may be written by several of them. */
export type Batch = readonly StoredTransaction[];

/** A transaction with more changes than this is processed in slices, so that it does not block reads. */
export const LARGE_CHANGES = 1000;

export function isLarge(batch: readonly Pick<StoredTransaction, 'writes'>[]): boolean {
  return batch.some(({ writes }) => writes.length > LARGE_CHANGES);
}

/** 'stale' reads this server's current state. 'default' and 'consistent' first wait to catch up with the leader. */
export type Consistency = 'default' | 'consistent' | 'stale';

/** A write that is known to have had no effect, and so can safely be tried again. */
export class NotApplied extends PraetorError {
  constructor(message = 'the write was not applied, because this server was behind: try again') {
    super('unavailable', message);
  }
}

/** What a server knows of its cluster's leadership. */
export interface LeaderStatus {
  /** True if this server is the leader and has applied every batch that earlier leaders committed. */
  readonly leading: boolean;
  readonly leaderKnown: boolean;
  /** Milliseconds since the leader was last heard from. 0 on the leader. */
  readonly lastContactMs: number;
}

/** Stores batches durably, in an order that all servers agree on. */
export interface Backend {
  /**
   * Set it if a commit takes longer than running its commands did, as one over a network does. The server then gathers
   * all waiting commands into one batch, where it would otherwise prepare the next batch while the last is committed.
   */
  readonly prefersLargeBatches?: boolean;
  /**
   * Passes the whole stored state to `replica.load`. If that fails, the stored data must be left unchanged. A backend
   * that needs other servers in order to load may resolve earlier. It must then block every barrier until it has
   * loaded.
   */
  open(replica: Replica): Promise<void>;

  /**
   * Stores a batch atomically. Once the batch is durable, passes the same object to `replica.apply`, and then resolves.
   * Calls never overlap. After a rejection the batch may or may not be stored, but is never stored in part.
   *
   * It must reject if the batch was built on a replica that was missing a stored batch. Committing an empty batch
   * performs only that check.
   */
  commit(batch: Batch): Promise<void>;

  /**
   * Returns what a read must wait for, or undefined if it can run now. After a 'consistent' barrier, the replica holds
   * every batch that any server acknowledged before the call. A 'default' barrier may rely on clocks for that.
   */
  barrier(consistency: Consistency): Promise<void> | undefined;

  /** This server's leader status. */
  standing(): LeaderStatus;

  /** The node ID of the leader, if one is known. Without it, /v1/status/leader is empty on a server that does not lead. */
  leaderId?(): string | undefined;

  /**
   * Sends a command to the leader's `Replica.serve`, where it takes effect at most once. Resolves when this server's
   * replica has applied the result. If there is no leader it waits for a limited time, counted from `since`, which is a
   * `performance.now()` value. If the command `changesNothing`, it need not wait for this server's replica.
   */
  forward(command: Uint8Array, since: number, changesNothing?: boolean): Promise<Uint8Array>;

  /** Releases everything. No commit is in flight when it is called. */
  close(): Promise<void>;
}

/** The server, as its backend sees it. */
export interface Replica {
  /** Replaces the whole state with these pages of rows. If they are damaged, it rejects and keeps the old state. */
  load(pages: AsyncIterable<readonly Row[]> | Iterable<readonly Row[]>): Promise<void>;

  /**
   * As `load`, unless the rows are older than what this server has had. Then it keeps its state, and resolves to a function
   * that builds a batch. That batch stores the same resources at higher indexes, so that no index falls.
   */
  loadUnlessOlder?(pages: Parameters<Replica['load']>[0]): Promise<(() => Promise<Batch>) | undefined>;

  /**
   * Applies the next stored batch, whichever server committed it. The backend delivers each batch once, in order. For a
   * large batch it returns a promise, and the backend must deliver nothing else until that has resolved.
   */
  apply(batch: Batch): Promise<void> | undefined;

  /** Called whenever `standing().leading` changes. */
  leadershipChanged(): void;

  /** Runs a forwarded command. If `receiptId` is given, the command's transaction includes a receipt with that ID. */
  serve(command: Uint8Array, receiptId?: string): Promise<Uint8Array>;
}

/** Delivers a stored batch to a replica. Returns a promise only if the batch is large or replaces the state. */
export function deliver(replica: Replica, batch: Batch): Promise<void> | undefined {
  const [first] = batch;
  if (first?.replaces) return replica.load([first.writes.filter((write): write is Row => write.value !== undefined)]);
  return first && replica.apply(batch);
}

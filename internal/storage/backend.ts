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
  /** It removes all earlier rows. It is then alone in its batch, and reaches a replica by `load`. */
  readonly replaces?: boolean | undefined;
}

/** Transactions in order of index. A key may be written by several of them. */
export type Batch = readonly StoredTransaction[];

/** A transaction of more changes than this is worked through in steps, so that reads go on meanwhile. */
export const LARGE_CHANGES = 1000;

export function isLarge(batch: readonly Pick<StoredTransaction, 'writes'>[]): boolean {
  return batch.some(({ writes }) => writes.length > LARGE_CHANGES);
}

/** 'stale' reads this server's memory as it is. The other two first catch up with the leader. */
export type Consistency = 'default' | 'consistent' | 'stale';

/** A write that is known to have had no effect, and so can safely be tried again. */
export class NotApplied extends PraetorError {
  constructor(message = 'the write was not applied, because this server was behind: try again') {
    super('unavailable', message);
  }
}

/** What a server knows of its cluster's leadership. */
export interface LeaderStatus {
  /** This server leads, and its replica holds all that any earlier leader committed. */
  readonly leading: boolean;
  readonly leaderKnown: boolean;
  /** Milliseconds since the leader was last heard from. 0 on the leader. */
  readonly lastContactMs: number;
}

/** Makes batches durable, and agrees with other servers on their order. */
export interface Backend {
  /**
   * Set it if a commit takes longer than running its commands did, as one over a network does. The server then gathers
   * all waiting commands into one batch, where it would otherwise prepare the next batch while the last is committed.
   */
  readonly prefersLargeBatches?: boolean;
  /**
   * Has `replica.load` take the whole stored state; if that fails, nothing stored is changed. A backend that needs
   * other servers for it may resolve earlier, and then holds every barrier until it has loaded.
   */
  open(replica: Replica): Promise<void>;

  /**
   * Stores a batch atomically, hands that very object to `replica.apply` once it would outlast a crash, and then
   * resolves. Calls never overlap. After a rejection the batch may be stored or not, but never in part.
   * It is rejected if the replica lacked a stored batch when it was built: an empty batch checks just that.
   */
  commit(batch: Batch): Promise<void>;

  /**
   * What a read must wait for, if anything. After a 'consistent' barrier the replica holds every batch that was
   * acknowledged, anywhere, before the call. A 'default' one may rely on clocks for that.
   */
  barrier(consistency: Consistency): Promise<void> | undefined;

  /** This server's leader status. */
  standing(): LeaderStatus;

  /** The node ID of the leader, if one is known. Without it, /v1/status/leader is empty on a server that does not lead. */
  leaderId?(): string | undefined;

  /**
   * Has the leader's replica `serve` a command, with effect at most once, and resolves when this replica holds that
   * effect. It waits a while for there to be a leader, counted from `since` on the clock of `performance.now`.
   */
  forward(command: Uint8Array, since: number): Promise<Uint8Array>;

  /** Releases everything. No commit is in flight when it is called. */
  close(): Promise<void>;
}

/** The server, as its backend sees it. */
export interface Replica {
  /** Replaces the whole state with these pages of rows. Rejects, and keeps the old state, if they are damaged. */
  load(pages: AsyncIterable<readonly Row[]> | Iterable<readonly Row[]>): Promise<void>;

  /**
   * Takes the next stored batch, whoever committed it. Each comes exactly once, in order. A large one takes a while:
   * the replica holds it only once the promise has resolved, and must be handed nothing else before that.
   */
  apply(batch: Batch): Promise<void> | undefined;

  /** `standing().leading` has changed. */
  leadershipChanged(): void;

  /** Runs a forwarded command. Given an ID, its transaction carries a receipt. */
  serve(command: Uint8Array, receiptId?: string): Promise<Uint8Array>;
}

/** Hands a stored batch to a replica. Only a large one, or one that replaces the state, takes any time. */
export function deliver(replica: Replica, batch: Batch): Promise<void> | undefined {
  const [first] = batch;
  if (first?.replaces) return replica.load([first.writes.filter((write): write is Row => write.value !== undefined)]);
  return first && replica.apply(batch);
}

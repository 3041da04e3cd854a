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

/** One or more transactions, in order of index. A key may be written by several of them. */
export type Batch = readonly { readonly index: number; readonly writes: readonly RowWrite[] }[];

/** What a server knows of its cluster's leadership. */
export interface Standing {
  /** This server leads, and its replica holds all that any earlier leader committed. */
  readonly leading: boolean;
  readonly leaderKnown: boolean;
  /** Milliseconds since the leader was last heard from. 0 on the leader. */
  readonly lastContactMs: number;
}

/** Makes batches durable, and agrees with other servers on their order. */
export interface Backend {
  /** Resolves once `replica.load` has taken the whole stored state. If that fails, nothing stored is changed. */
  open(replica: Replica): Promise<void>;

  /**
   * Stores a batch atomically, hands that very object to `replica.apply` once it would outlast a crash, and then
   * resolves. Calls never overlap. After a rejection the batch may be stored or not, but never in part.
   * It is rejected if the replica lacked a stored batch when it was built: an empty batch checks just that.
   */
  commit(batch: Batch): Promise<void>;

  /** Resolves once the replica holds every batch that was acknowledged, anywhere, before the call. */
  barrier(): Promise<void>;

  standing(): Standing;

  /** Has the leader's replica `serve` a command, at most once. Resolves when this replica holds its effect. */
  forward(command: Uint8Array): Promise<Uint8Array>;

  /** Releases everything. No commit is in flight when it is called. */
  close(): Promise<void>;
}

/** The server, as its backend sees it. */
export interface Replica {
  /** Replaces the whole state with these pages of rows. Rejects, and keeps the old state, if they are damaged. */
  load(pages: AsyncIterable<readonly Row[]> | Iterable<readonly Row[]>): Promise<void>;

  /** Takes the next stored batch, whoever committed it. Each comes exactly once, in order. */
  apply(batch: Batch): void;

  /** `standing().leading` has changed. */
  leadershipChanged(): void;

  /** Runs a command that another server forwarded. */
  serve(command: Uint8Array): Promise<Uint8Array>;
}

// What a store must offer for several servers to share it. Leadership, fencing, forwarding and read barriers are built
// on this, in the files beside it. docs/replicated-log.md is the guide for implementers.
import type { Row } from '../backend.js';

/**
 * The end of the log, and who may append to it. A store keeps one head, and changes it only by compare-and-set. Until
 * the first term starts, the head has zeros and empty strings.
 */
export interface LogHead {
  /** Each new term has the next epoch. */
  readonly epoch: number;
  /** A random ID, by which a server tells its own attempt to lead from another's. */
  readonly term: string;
  /** The node ID of that term's leader. */
  readonly leader: string;
  /** The number of the last entry. */
  readonly number: number;
  /** The random ID of the last entry. */
  readonly batchId: string;
}

/** One batch of transactions. Entries are numbered from 1, with no gaps. */
export interface LogEntry {
  readonly number: number;
  readonly batchId: string;
  readonly previousBatchId: string;
  /** It is opaque. It is mostly a few kilobytes, but holds the whole state after a restore. */
  readonly data: Uint8Array;
}

/** The log after one change: an entry was appended, a term started, or the leader's lease ended. */
export interface LogUpdate {
  /** With an entry, it has the epoch, term and leader under which that entry was appended, and not the present ones. */
  readonly head: LogHead;
  /**
   * The entry that was appended, if one was. Give a large one as a function that reads it. Otherwise the seconds that
   * it takes to read look like a stalled stream.
   */
  readonly entry?: LogEntry | (() => Promise<LogEntry>) | undefined;
  /** Whether the lease of the head's term is still running. */
  readonly isLeaderAlive: boolean;
}

/** All that the store held at one moment. */
export interface StoredLog extends Omit<LogUpdate, 'entry'> {
  /** The number of the last entry whose changes are wholly in the rows. It is 0 before the first checkpoint. */
  readonly checkpoint: number;
  /** The entries after the checkpoint, in order, up to the head. */
  entries(): AsyncIterable<LogEntry> | Iterable<LogEntry>;
  /**
   * The rows of the checkpoint, in pages, in any order. The caller ignores those in `superseded`, because later entries
   * change them. So a checkpoint that takes several transactions may leave them half written.
   */
  rows(superseded: Pick<ReadonlySet<string>, 'has' | 'keys'>): AsyncIterable<readonly Row[]> | Iterable<readonly Row[]>;
}

/** The net effect of the entries after `previous`, up to and including `number`. */
export interface LogCheckpoint {
  /** The term of the leader that writes it. */
  readonly term: string;
  readonly previous: number;
  readonly number: number;
  /** All earlier rows are to be removed first. */
  readonly replaces: boolean;
  /** The rows to set or, with no value, to remove. A resource's key is "r TYPE PARTITION NAMESPACE NAME". */
  readonly writes: ReadonlyMap<string, Uint8Array | undefined>;
}

/** A server, as the others find it through the store. */
export interface LogServer {
  /** Its node ID. */
  readonly id: string;
  /** Its gossip port, as "host:port". */
  readonly address: string;
}

/** The size of a store, and what its operator should know. */
export interface LogInspection {
  /** What the log and the rows take on the store's disk. */
  readonly bytes: number;
  /** Each has a sentence in lower case without its full stop, and advice in whole sentences. A notice is no trouble. */
  readonly findings: readonly {
    readonly severity: 'warning' | 'notice';
    readonly subject: string;
    readonly summary: string;
    readonly advice: string;
  }[];
}

/**
 * A durable log that all servers of a cluster share, such as one in etcd or in a database.
 *
 * Every call must end within seconds, by a timeout of its own if need be. A call that rejects may still take effect at
 * any later time, so each write must check its condition in the same transaction that applies it. Safety rests on those
 * conditions alone. The lease decides only when another server tries to lead.
 */
export interface ReplicatedLog {
  /** What messages call the store, such as "etcd". */
  readonly name: string;

  /**
   * Appends an entry and gives the head its number and ID, if the head still equals `expected`. It is atomic, and
   * durable once this resolves to true. The caller repeats it after a failure. Reject with a `PraetorError` only if the
   * store refuses writes for now, as when it is full, and this call cannot take effect later: the client is told that.
   */
  append(expected: LogHead, entry: LogEntry): Promise<boolean>;

  /**
   * Reads the head. It reflects every change that was acknowledged before the call. Unless `strict` is set, that may
   * rest on clocks, as a store's own lease-based reads do.
   */
  readHead(strict: boolean): Promise<LogHead>;

  /** Calls `use` with a consistent view of the store, which stays readable until `use` has settled. */
  read<T>(use: (stored: StoredLog) => Promise<T>): Promise<T>;

  /**
   * Yields each change after `after`, in order, until the signal aborts. `after` is a head object that `read` or
   * `follow` gave. An update may come twice. If entries are no longer there, throw a `PraetorError` with the code
   * `out_of_range`, and the server loads the state again. After any other failure it calls this again.
   */
  follow(after: LogHead, signal: AbortSignal): AsyncIterable<LogUpdate>;

  /**
   * Applies a checkpoint to the rows, if the stored checkpoint still equals `checkpoint.previous`, and otherwise does
   * nothing. The rows must never move back, however late any part of this arrives. The entries that it covers may then
   * be removed, but `follow` should give them for a minute more, for servers that are still loading.
   */
  writeCheckpoint(checkpoint: LogCheckpoint, signal: AbortSignal): Promise<void>;

  /** Replaces the head, if it still equals `expected`, and starts a lease of at least `leaseMs` for the new term. */
  startTerm(expected: LogHead, next: LogHead, leaseMs: number): Promise<boolean>;

  /** Restarts the lease of a term that this server started. It resolves to false if that lease has ended. */
  renewTerm(term: string): Promise<boolean>;

  /** Ends the lease of a term, whichever server started it. It does nothing if another term has started since. */
  endTerm(term: string): Promise<void>;

  /** Whether this server should take the lead, even from a live leader. At most one server should say so at a time. */
  isPreferredLeader?(): Promise<boolean>;

  /** The store has an entry with this number, and a request waits for it. A log that polls should look now. */
  expect?(number: number): void;

  /**
   * Lists this server in the store for ten seconds or so, and resolves to all the servers that are listed. It is called
   * every second. With it, the servers need no `retry_join`.
   */
  listServers?(own: LogServer): Promise<readonly LogServer[]>;

  /** Describes the store for metrics and `praetor doctor`. It is called every few seconds. */
  inspect?(): Promise<LogInspection>;
}

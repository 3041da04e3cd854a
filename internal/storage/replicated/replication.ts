import { Serial } from '../../lib/async/serial.js';
import { hasCode, messageOf, PraetorError } from '../../lib/errors.js';
import { type Batch, deliver, type Receipt, type Replica } from '../backend.js';
import { decodeBatch } from './batch-encoding.js';
import { rowsAtHead } from './checkpoints.js';
import { type Context, LARGE_FOR_FOLLOWER_BYTES } from './context.js';
import { isAfter } from './head.js';
import type { LogEntry, LogHead, LogUpdate, StoredLog } from './log.js';
import { reindex } from './reindex.js';
import {
  afterDivergence,
  afterEntry,
  afterLoad,
  afterUpdate,
  EMPTY,
  placeOf,
  type ReplicationState,
  wentBack,
} from './replication-state.js';

/** If the log is ahead and nothing arrives for this long, the replica starts to follow it again. */
const STALLED_MS = 2000;
/** An entry of this size may hold thousands of changes. */
const SLOW_ENTRY_BYTES = 2 ** 18;

/** A batch that this server is committing. */
export interface Pending {
  readonly id: string;
  readonly batch: Batch;
  /** Until this time, default reads need not wait for it. */
  readonly unseenUntil: number;
  stage: 'sent' | 'stored' | 'delivered';
}

export interface ReplicationListener {
  /** The head, or the leader's lease, has changed. */
  changed?(): void;
  receipt?(receipt: Receipt, isLarge: boolean): void;
}

/** Keeps the replica in step with the log: it loads the state, and then applies each entry. */
export class Replication {
  state: ReplicationState = EMPTY;
  /** The bytes of the entries that were applied since this was last reset. */
  logBytes = 0;
  pending: Pending | undefined;
  /** It is loading, or applying an entry. */
  isBusy = false;
  /** It is reading or applying an entry that takes long. */
  isTakingLargeEntry = false;
  /** How often the store was found to have gone back in time, and when that was last. */
  rewinds = { count: 0, at: Number.NEGATIVE_INFINITY };
  /** The value of `loads` at that time. */
  #foundOlderAt: number | undefined;
  #following = new AbortController();
  #progressAt: number;
  /** How often in a row following was restarted because it had stalled. */
  #stalls = 0;
  /** Why `follow` last failed, if it has delivered nothing since. */
  #failure: string | undefined;
  readonly #serial = new Serial();
  readonly #listeners: ReplicationListener[] = [];

  constructor(
    private readonly context: Context,
    private readonly replica: Replica,
  ) {
    this.#progressAt = context.runtime.now();
    context.signal.addEventListener('abort', () => this.#following.abort());
  }

  /** Absent until the first load. */
  get head(): LogHead | undefined {
    return this.state.head;
  }

  get loads(): number {
    return this.state.loads;
  }

  subscribe(listener: ReplicationListener): void {
    this.#listeners.push(listener);
  }

  /** Loads if need be, and then follows the log until that fails. */
  async follow(): Promise<void> {
    const { log, signal } = this.context;
    if (this.state.phase !== 'following') await this.#serially(() => this.#load());
    if (this.state.phase !== 'following' || signal.aborted) return;
    const following = new AbortController();
    this.#following = following;
    try {
      for await (const update of log.follow(this.state.cursor, following.signal)) {
        if (following.signal.aborted) return;
        this.#failure = undefined;
        await this.#serially(() => this.#takeUpdate(update));
      }
    } catch (error) {
      if (hasCode(error, 'out_of_range')) this.#diverge();
      if (following.signal.aborted) return;
      this.#failure = messageOf(error);
      throw error;
    }
  }

  /** Ends the present call of `follow`. The next one continues from the same cursor. */
  restart(): void {
    if (!this.isBusy) this.#following.abort();
  }

  /** Applies this server's own entry as soon as the log has acknowledged it, without waiting for it to be followed. */
  confirm(entry: LogEntry): Promise<void> {
    return this.#serially(async () => {
      if (await this.#takeEntry(entry)) this.#announce();
    });
  }

  /** Compares the replica with a head that was read after the replica stood at `before`, and acts if the two disagree. */
  audit(before: LogHead, read: LogHead): void {
    const { log, logger, runtime } = this.context;
    const isBehind = this.head !== undefined && isAfter(read, this.head);
    if (!isBehind) [this.#progressAt, this.#stalls] = [runtime.now(), 0];
    const isStalled = isBehind && !this.isBusy && runtime.now() - this.#progressAt > STALLED_MS;
    if (isStalled) [this.#progressAt, this.#stalls] = [runtime.now(), this.#stalls + 1];
    // A store that was restored, and then written past this replica, may never deliver from the replica's cursor.
    const mustLoad = this.state.phase === 'following' && (wentBack(before, read) || (isStalled && this.#stalls > 1));
    if (mustLoad) {
      const reason = wentBack(before, read)
        ? `${log.name}'s data does not continue this server's, as after a restore of ${log.name} itself`
        : `the log in ${log.name} cannot be followed (${this.#failure ?? 'nothing arrives'})`;
      logger.warn({}, `${reason}: loading it again`);
      this.#diverge();
    }
    if (mustLoad || isStalled) this.#following.abort();
  }

  #serially(task: () => Promise<void>): Promise<void> {
    return this.#serial.run(async () => {
      this.isBusy = true;
      try {
        await task();
      } finally {
        this.isBusy = this.isTakingLargeEntry = false;
        this.#progressAt = this.context.runtime.now();
      }
    });
  }

  async #load(): Promise<void> {
    const older = await this.context.log.read(
      async (stored) => (await this.#loadFrom(stored)) && { head: stored.head, isLeaderAlive: stored.isLeaderAlive },
    );
    if (!older) return;
    if (this.#foundOlderAt !== this.loads) this.#reportRewind();
    await reindex(this.context, older, (stored) => this.#loadFrom(stored));
  }

  #reportRewind(): void {
    const { log, logger, runtime } = this.context;
    this.#foundOlderAt = this.loads;
    this.rewinds = { count: this.rewinds.count + 1, at: runtime.now() };
    logger.error(
      {},
      `${log.name} has gone back in time, as after a restore or a failover to a replica that was behind. Acknowledged writes are lost. ` +
        'Its data is loaded again, with higher indexes',
    );
  }

  /** Resolves to what `Replica.loadUnlessOlder` does. */
  async #loadFrom(stored: StoredLog): Promise<(() => Promise<Batch>) | undefined> {
    const { replica } = this;
    const rows = rowsAtHead(stored);
    const build = replica.loadUnlessOlder ? await replica.loadUnlessOlder(rows) : void (await replica.load(rows));
    if (build) return build;
    [this.state, this.#stalls] = [afterLoad(this.state, stored), 0];
    this.#announce();
    return undefined;
  }

  async #takeUpdate(update: LogUpdate): Promise<void> {
    const before = this.state;
    this.isTakingLargeEntry = typeof update.entry === 'function' || (update.entry?.data.length ?? 0) > SLOW_ENTRY_BYTES;
    const entry = typeof update.entry === 'function' ? await update.entry() : update.entry;
    const isApplied = entry !== undefined && (await this.#takeEntry(entry));
    this.state = afterUpdate(this.state, update);
    const { phase, head, liveTerm } = this.state;
    if (isApplied || head !== before.head || liveTerm !== before.liveTerm) this.#announce();
    if (phase !== 'following') throw missed(update.head.number);
  }

  /** Resolves to whether the entry was new. */
  async #takeEntry(entry: LogEntry): Promise<boolean> {
    const { head } = this.state;
    const place = head && placeOf(entry, head);
    if (!head || place === 'repeat') return false;
    const own = this.pending?.id === entry.batchId ? this.pending : undefined;
    let batch: Batch;
    try {
      if (place === 'gap') throw missed(head.number + 1);
      if (own) own.stage = 'stored';
      batch = own?.batch ?? (await decodeBatch(entry.data));
      await deliver(this.replica, batch);
    } catch (error) {
      this.#diverge();
      throw error;
    }
    [this.state, this.#stalls] = [afterEntry(this.state, entry), 0];
    this.logBytes += entry.data.length;
    const isLarge = entry.data.length > LARGE_FOR_FOLLOWER_BYTES;
    for (const { receipt } of batch)
      if (receipt) for (const listener of this.#listeners) listener.receipt?.(receipt, isLarge);
    if (own) own.stage = 'delivered';
    return true;
  }

  #diverge(): void {
    this.state = afterDivergence(this.state);
    this.#announce();
  }

  #announce(): void {
    for (const listener of this.#listeners) listener.changed?.();
    this.context.changes.notifyAll();
  }
}

function missed(number: number): PraetorError {
  return new PraetorError('out_of_range', `batch ${number} was missed`);
}

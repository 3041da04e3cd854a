import { ConditionVariable } from '../../lib/async/condition-variable.js';
import type { Backend, Batch, Consistency, LeaderStatus, Replica, Row } from '../backend.js';
import { HEAD_KEY, indexOfHead } from '../load.js';
import type { RocksDbBackend } from './rocksdb-backend.js';

/** What a move needs done outside the two backends. */
export interface MoveSteps {
  /** Resolves once the new backend leads. */
  start(): Promise<void>;
  /** Durably records that the new backend holds the state. Until then, a restart opens RocksDB. */
  record(): Promise<void>;
}

/** The backend of a single server. It can move its rows into another backend while the server runs. */
export class MovableBackend implements Backend {
  #current: Backend;
  #replica: Replica | undefined;
  #committing: Promise<void> | undefined;
  #isHeld = false;
  readonly #released = new ConditionVariable();

  constructor(private readonly first: RocksDbBackend) {
    this.#current = first;
  }

  get prefersLargeBatches(): boolean {
    return this.#current.prefersLargeBatches === true;
  }

  open(replica: Replica): Promise<void> {
    this.#replica = replica;
    return this.first.open(replica);
  }

  commit(batch: Batch): Promise<void> {
    if (this.#isHeld) return this.#released.wait().then(() => this.commit(batch));
    this.#committing = this.#current.commit(batch);
    return this.#committing;
  }

  barrier(consistency: Consistency): Promise<void> | undefined {
    return this.#current.barrier(consistency);
  }

  standing(): LeaderStatus {
    return this.#current.standing();
  }

  leaderId(): string | undefined {
    return this.#current.leaderId?.();
  }

  forward(command: Uint8Array, since: number, changesNothing?: boolean): Promise<Uint8Array> {
    return this.#current.forward(command, since, changesNothing);
  }

  close(): Promise<void> {
    return this.#current.close();
  }

  /**
   * Commits wait while the rows are copied, and reads go on. The state in memory stays as it is, so no index changes and
   * no watch ends. If it rejects, RocksDB is still in use, unless `record` failed: then every later commit fails.
   */
  async moveTo(next: Backend, { start, record }: MoveSteps): Promise<void> {
    const replica = this.#replica;
    if (!replica) throw new Error('the backend is not open');
    const hasMoved = (): boolean => this.#current === next;
    await next.open({
      load: (pages) => (hasMoved() ? replica.load(pages) : rowsIn(pages).then(() => {})),
      loadUnlessOlder: async (pages) =>
        hasMoved() ? await replica.loadUnlessOlder?.(pages) : void (await rowsIn(pages)),
      apply: (batch) => (hasMoved() ? replica.apply(batch) : undefined),
      leadershipChanged: () => void (hasMoved() && replica.leadershipChanged()),
      serve: replica.serve,
    });
    await start();
    this.#isHeld = true;
    try {
      await this.#committing?.catch(() => {});
      const writes = await rowsIn(await this.first.pages());
      const index = indexOfHead(writes.find(({ key }) => key === HEAD_KEY)?.value);
      await next.commit([{ index, writes, replaces: true }]);
      await this.first.close();
      await record();
      this.#current = next;
      if (!next.standing().leading) replica.leadershipChanged();
    } finally {
      this.#isHeld = false;
      this.#released.notifyAll();
    }
  }
}

async function rowsIn(pages: Parameters<Replica['load']>[0]): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const page of pages) for (const row of page) rows.push(row);
  return rows;
}

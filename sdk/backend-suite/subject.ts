import assert from 'node:assert/strict';
import type { Backend, Batch, Receipt, Replica, StoredTransaction } from '../../internal/storage/backend.js';
import { HEAD_KEY, headRow, indexOfHead } from '../../internal/storage/load.js';
import { State } from '../../internal/storage/state.js';
import { waitFor } from '../test-kit.js';

/** Makes empty storage, and returns a function that connects a new backend to it each time that it is called. */
export type BackendFactory = () => Promise<() => Promise<Backend> | Backend>;

/** Each row's value in hexadecimal, by its key. */
type Rows = Map<string, string>;
type Writes = Record<string, string | Uint8Array | undefined>;

export const TIMEOUT_MS = 60_000;

/** Plays the part of one server for the backend under test. */
export class Subject {
  readonly applied: Batch[] = [];
  /** What its replica holds. */
  readonly rows: Rows = new Map();
  /** The commands that were forwarded to it. */
  readonly served: string[] = [];
  readonly #state = State.empty();
  #backend: Backend | undefined;

  constructor(private readonly connect: Awaited<ReturnType<BackendFactory>>) {}

  get backend(): Backend {
    assert(this.#backend);
    return this.#backend;
  }

  get isLeading(): boolean {
    return this.#backend?.standing().leading === true;
  }

  /** Resolves once the state is loaded. Given a `refusal`, the replica refuses to load. */
  async open(refusal?: Error): Promise<void> {
    const load: Replica['load'] = async (pages) => {
      if (refusal) throw refusal;
      this.rows.clear();
      for await (const page of pages) for (const row of page) this.#write(row.key, row.value);
    };
    const apply = (batch: Batch): void => {
      for (const { writes } of batch) for (const { key, value } of writes) this.#write(key, value);
      this.applied.push(batch);
    };
    this.#backend = await this.connect();
    await this.#backend.open({
      load,
      // It takes a turn of the event loop, as a large batch does, so the backend must wait for it.
      apply: (batch) => new Promise(setImmediate).then(() => apply(batch)),
      leadershipChanged() {},
      serve: (command, receiptId) => this.#serve(Buffer.from(command).toString(), receiptId),
    });
    await this.#backend.barrier('stale');
  }

  /** Resolves to the rows that were loaded, once the backend leads. */
  async reopen(refusal?: Error): Promise<Rows> {
    await this.close();
    await this.open(refusal);
    await waitFor(() => this.isLeading, TIMEOUT_MS);
    return this.rows;
  }

  async commit(...transactions: Writes[]): Promise<Batch> {
    const batch = transactions.map((writes) => this.transactionOf(writes));
    await this.backend.commit(batch);
    return batch;
  }

  transactionOf(writes: Writes, receipt?: Receipt): StoredTransaction {
    const rows = Object.entries(writes).map(([key, value]) => ({
      key,
      value: typeof value === 'string' ? Buffer.from(value) : value,
    }));
    return { index: ++this.#state.index, writes: [...rows, headRow(this.#state)], receipt };
  }

  async close(): Promise<void> {
    const backend = this.#backend;
    this.#backend = undefined;
    await backend?.close();
  }

  /** A command is a key to write. */
  async #serve(key: string, id: string | undefined): Promise<Uint8Array> {
    const output = Buffer.from(`wrote ${key}`);
    this.served.push(key);
    await this.backend.commit([this.transactionOf({ [key]: 'forwarded' }, id ? { id, output } : undefined)]);
    return output;
  }

  #write(key: string, value: Uint8Array | undefined): void {
    if (key === HEAD_KEY) this.#state.index = indexOfHead(value);
    else if (value) this.rows.set(key, hex(value));
    else this.rows.delete(key);
  }
}

export function rowsOf(writes: Record<string, string | Uint8Array>): Rows {
  return new Map(Object.entries(writes).map(([key, value]) => [key, hex(value)]));
}

function hex(value: string | Uint8Array): string {
  return Buffer.from(value).toString('hex');
}

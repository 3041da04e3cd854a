import assert from 'node:assert/strict';
import type { Backend, Batch, Replica, StoredTransaction } from './backend.js';
import { HEAD_KEY, headRow } from './load.js';
import { State } from './state.js';

/** Makes empty storage, and returns a function that connects a new backend to it each time that it is called. */
export type BackendFactory = () => Promise<() => Promise<Backend> | Backend>;

type Rows = Map<string, string>;
type Writes = Record<string, string | Uint8Array | undefined>;

/** The tests that every backend must pass, for any test runner: each throws if it fails. */
export function backendSuite(factory: BackendFactory): { readonly name: string; run(): Promise<void> }[] {
  return Object.entries(cases).map(([name, body]) => ({
    name,
    async run() {
      const subject = new Subject(await factory());
      try {
        await body(subject);
      } finally {
        await subject.close();
      }
    },
  }));
}

const cases: Record<string, (subject: Subject) => Promise<void>> = {
  async 'new storage loads no rows, and its only server comes to lead'(subject) {
    assert.deepEqual(await subject.reopen(), new Map());
    assert.deepEqual(subject.backend.standing(), { leading: true, leaderKnown: true, lastContactMs: 0 });
    await subject.backend.barrier('consistent');
  },

  async 'writes and removals outlast a restart'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1', b: '2', c: '3' });
    await subject.commit({ a: 'changed', b: undefined, never: undefined });
    assert.deepEqual(await subject.reopen(), rowsOf({ a: 'changed', c: '3' }));
    await subject.commit({ d: '4' });
    assert.deepEqual(await subject.reopen(), rowsOf({ a: 'changed', c: '3', d: '4' }));
  },

  async 'the transactions of a batch take effect in order'(subject) {
    await subject.reopen();
    await subject.commit(
      { kept: 'first', dropped: 'x', revived: 'x' },
      { kept: 'second', dropped: undefined, revived: undefined },
      { revived: 'again' },
    );
    assert.deepEqual(await subject.reopen(), rowsOf({ kept: 'second', revived: 'again' }));
  },

  async 'keys and values come back exactly'(subject) {
    const everyByte = Uint8Array.from({ length: 256 }, (_, byte) => byte);
    const writes = { 'a//b/': '', 'größe 🙂 \uffff': everyByte, 'nul\0': 'x', ['k'.repeat(5000)]: 'v'.repeat(600_000) };
    await subject.reopen();
    await subject.commit(writes);
    assert.deepEqual(await subject.reopen(), rowsOf(writes));
  },

  async 'a batch of many thousand rows is stored whole'(subject) {
    const writes = Object.fromEntries(Array.from({ length: 20_000 }, (_, n) => [`key/${n}`, `value ${n}`.padEnd(200)]));
    await subject.reopen();
    await subject.commit(writes);
    assert.deepEqual(await subject.reopen(), rowsOf(writes));
  },

  async 'a committed batch is handed to the replica once, as the same object, and an empty one is not'(subject) {
    await subject.reopen();
    const batch = await subject.commit({ a: '1' });
    assert.equal(subject.applied[0], batch);
    await subject.commit();
    await subject.backend.barrier('consistent');
    assert.equal(subject.applied.length, 1);
  },

  async 'a batch that replaces the state is loaded, and leaves no earlier row'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1', b: '2' });
    await subject.backend.commit([{ ...subject.transactionOf({ b: 'new', c: '3' }), replaces: true }]);
    assert.deepEqual(subject.rows, rowsOf({ b: 'new', c: '3' }));
    await subject.commit({ d: '4' });
    assert.deepEqual(await subject.reopen(), rowsOf({ b: 'new', c: '3', d: '4' }));
  },

  async 'a load that the replica refuses fails the open, and changes nothing'(subject) {
    await subject.reopen();
    await subject.commit({ a: '1' });
    await assert.rejects(subject.reopen(new Error('refused by the replica')), /refused by the replica/);
    assert.deepEqual(await subject.reopen(), rowsOf({ a: '1' }));
  },
};

/** Plays the server's part. */
class Subject {
  readonly applied: Batch[] = [];
  /** What was last loaded. */
  readonly rows: Rows = new Map();
  readonly #state = State.empty();
  #backend: Backend | undefined;

  constructor(private readonly connect: Awaited<ReturnType<BackendFactory>>) {}

  get backend(): Backend {
    assert(this.#backend);
    return this.#backend;
  }

  /** Resolves to the rows that were loaded, once the backend leads. */
  async reopen(refusal?: Error): Promise<Rows> {
    await this.close();
    const { rows } = this;
    let changed = (): void => {};
    const load: Replica['load'] = async (pages) => {
      if (refusal) throw refusal;
      rows.clear();
      for await (const page of pages) for (const { key, value } of page) rows.set(key, hex(value));
      rows.delete(HEAD_KEY);
    };
    this.#backend = await this.connect();
    await this.#backend.open({
      load,
      // A backend must wait for it, as it does for a large batch.
      apply: (batch) => new Promise(setImmediate).then(() => void this.applied.push(batch)),
      leadershipChanged: () => changed(),
      serve: () => Promise.reject(new Error('nothing was forwarded')),
    });
    await this.#backend.barrier('stale');
    while (!this.#backend.standing().leading) {
      await new Promise<void>((resolve) => {
        changed = resolve;
      });
    }
    return rows;
  }

  async commit(...transactions: Writes[]): Promise<Batch> {
    const batch = transactions.map((writes) => this.transactionOf(writes));
    await this.backend.commit(batch);
    return batch;
  }

  transactionOf(writes: Writes): StoredTransaction {
    const rows = Object.entries(writes).map(([key, value]) => ({
      key,
      value: typeof value === 'string' ? Buffer.from(value) : value,
    }));
    return { index: ++this.#state.index, writes: [...rows, headRow(this.#state)] };
  }

  async close(): Promise<void> {
    await this.#backend?.close();
    this.#backend = undefined;
  }
}

function rowsOf(writes: Record<string, string | Uint8Array>): Rows {
  return new Map(Object.entries(writes).map(([key, value]) => [key, hex(value)]));
}

function hex(value: string | Uint8Array): string {
  return Buffer.from(value).toString('hex');
}

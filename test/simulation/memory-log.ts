// A ReplicatedLog in memory. `MemoryStore` stands for the database, and `MemoryLog` for one server's client of it.
import { PraetorError } from '../../sdk/index.js';

const sameHead = (a, b) => a.term === b.term && a.batchId === b.batchId;

/** Each method is one atomic transaction. */
export class MemoryStore {
  head = { epoch: 0, term: '', leader: '', number: 0, batchId: '' };
  checkpoint = 0;
  rows = new Map();
  entries = [];
  /** Every change so far. Those before `oldestUpdate` can no longer be followed. */
  updates = [];
  oldestUpdate = 0;
  #isLeaderAlive = false;
  #cancelLease;
  #waiting = [];

  /** `guards` can turn the store's checks off, to show that tests notice. `leaseScale` shortens every lease. */
  constructor({ after, leaseScale = 1, keptUpdates = Number.POSITIVE_INFINITY, guards = {} }) {
    Object.assign(this, { after, leaseScale, keptUpdates, guards: { head: true, checkpoint: true, ...guards } });
  }

  append(expected, entry) {
    // Without the guard on the term, an entry need only have the next number.
    if (this.guards.head ? !sameHead(this.head, expected) : entry.number !== this.head.number + 1) return false;
    this.entries.push(entry);
    this.head = { ...this.head, number: entry.number, batchId: entry.batchId };
    this.#publish(entry);
    return true;
  }

  snapshot() {
    const { checkpoint, entries, rows } = this;
    const page = Array.from(rows, ([key, value]) => ({ key, value }));
    const later = entries.slice();
    return { ...this.#update(), checkpoint, entries: () => later, rows: () => [page] };
  }

  writeCheckpoint({ previous, number, replaces, writes }) {
    if (this.guards.checkpoint && previous !== this.checkpoint) return;
    if (replaces) this.rows.clear();
    for (const [key, value] of writes) {
      if (value) this.rows.set(key, value);
      else this.rows.delete(key);
    }
    this.checkpoint = Math.max(this.checkpoint, number);
    this.entries = this.entries.filter((entry) => entry.number > this.checkpoint);
    this.oldestUpdate = Math.max(0, this.updates.length - this.keptUpdates);
  }

  startTerm(expected, next, leaseMs) {
    if (!sameHead(this.head, expected)) return false;
    [this.head, this.#isLeaderAlive, this.leaseMs] = [next, true, leaseMs * this.leaseScale];
    this.renewTerm(next.term);
    this.#publish();
    return true;
  }

  renewTerm(term) {
    if (term !== this.head.term || !this.#isLeaderAlive) return false;
    this.#cancelLease?.();
    this.#cancelLease = this.after(this.leaseMs, () => this.endTerm(term));
    return true;
  }

  endTerm(term) {
    if (term !== this.head.term || !this.#isLeaderAlive) return;
    this.#cancelLease();
    this.#isLeaderAlive = false;
    this.#publish();
  }

  /** Resolves to the updates from a position on, once there is one. */
  async updatesFrom(position) {
    if (position >= this.updates.length) await new Promise((resolve) => this.#waiting.push(resolve));
    if (position < this.oldestUpdate) throw new PraetorError('out_of_range', 'those entries are gone');
    return this.updates.slice(position);
  }

  #update(entry) {
    return { head: { ...this.head, position: this.updates.length }, entry, isLeaderAlive: this.#isLeaderAlive };
  }

  #publish(entry) {
    const update = this.#update(entry);
    update.head.position++;
    this.updates.push(update);
    for (const wake of this.#waiting.splice(0)) wake();
  }
}

export class MemoryLog {
  name = 'memory';

  /** `call` carries a request to the store, and its answer back. */
  constructor(store, call = async (request) => await request()) {
    Object.assign(this, { store, call });
  }

  append = (...all) => this.call(() => this.store.append(...all));
  readHead = () => this.call(() => this.store.head);
  read = async (use) => await use(await this.call(() => this.store.snapshot()));
  writeCheckpoint = (checkpoint) => this.call(() => this.store.writeCheckpoint(checkpoint));
  startTerm = (...all) => this.call(() => this.store.startTerm(...all));
  renewTerm = (term) => this.call(() => this.store.renewTerm(term));
  endTerm = (term) => this.call(() => this.store.endTerm(term));

  async *follow(after, signal) {
    const aborted = new Promise((resolve) => signal.addEventListener('abort', () => resolve([])));
    for (let { position } = after; !signal.aborted; ) {
      const from = position;
      const updates = await Promise.race([this.call(() => this.store.updatesFrom(from)), aborted]);
      yield* updates;
      position += updates.length;
    }
  }
}

/** A store on real time. */
export function realTimeStore(guards) {
  const after = (ms, callback) => {
    const timer = setTimeout(callback, ms).unref();
    return () => clearTimeout(timer);
  };
  return new MemoryStore({ after, guards });
}

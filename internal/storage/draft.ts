import type { Message } from '@bufbuild/protobuf';
import type { Steps } from '../lib/async/steps.js';
import type { Receipt, RowWrite } from './backend.js';
import { type Change, type Commit, describeChange } from './change.js';
import { toRowKey } from './index-keys.js';
import type { Layouts, Resource } from './resource.js';
import { encodeResource } from './rows.js';
import type { State } from './state.js';

/** A commit, and the rows that store it. */
export interface SealedDraft extends Commit {
  readonly writes: RowWrite[];
  readonly receipt: Receipt | undefined;
}

/**
 * One command's changes. They are applied to the sequencer's state at once, so that the command reads its own writes.
 */
export class Draft {
  index: number;
  /** See `Commit`. It has no effect if the command changes nothing. */
  raisedFloors: readonly string[] | undefined;
  receipt: Receipt | undefined;
  /** The size of the state before this command. */
  readonly bytesBefore: number;
  /** The growth that the quota charges to the caller. Undefined if the command has only deleted. */
  requestedBytes: number | undefined;
  /** The bytes that the command's deletes have freed. */
  freedBytes = 0;
  readonly #net = new Map<string, Change>();
  readonly #encoded = new Map<Message, Uint8Array>();
  #open = true;

  constructor(
    readonly state: State,
    private readonly layouts: Layouts,
    /** The state that `state` was cloned from, if any. It lets `undo` revert any number of changes in constant time. */
    private readonly original?: State,
  ) {
    this.index = state.index + 1;
    this.bytesBefore = state.bytes;
  }

  /**
   * Stores a resource under its primary index key, or deletes it if `resource` is undefined. `data` is its data, if
   * already encoded.
   */
  put(indexKey: string, resource: Resource | undefined, data?: Uint8Array): void {
    if (!this.#open) throw new Error('the transaction has ended: a command must do all its work before it returns');
    const step = describeChange(indexKey, this.state.get(indexKey), resource, this.layouts);
    const earlier = this.#net.get(indexKey);
    this.#net.set(indexKey, earlier ? describeChange(indexKey, earlier.before, resource, this.layouts) : step);
    this.state.swap(step);
    if (resource && data) this.#encoded.set(resource.data, data);
  }

  /** Gives the command an index above this one. It must come before the command's first change. */
  skipPast(index: number): void {
    if (this.#net.size > 0 || !(Number.isInteger(index) && index < 2 ** 52))
      throw new Error('the index cannot be raised');
    this.index = Math.max(this.index, index + 1);
  }

  get hasChanges(): boolean {
    for (const { before, after } of this.#net.values()) if (before !== after) return true;
    return false;
  }

  /** The IDs of the types that it has changed. */
  get changedTypes(): string[] {
    const changed = [...this.#net.values()].filter(({ before, after }) => before !== after);
    return [...new Set(changed.flatMap(({ before, after }) => (after ?? before)?.id.type ?? []))];
  }

  /** Reverts all changes so far. */
  undo(): void {
    if (this.original) this.state.revertTo(this.original);
    else
      for (const { indexKey, before, after } of this.#net.values())
        this.state.swap(describeChange(indexKey, after, before, this.layouts));
    this.#net.clear();
    [this.requestedBytes, this.freedBytes] = [undefined, 0];
  }

  abandon(): void {
    this.#open = false;
    this.undo();
  }

  /** Finishes the draft and returns its commit. A draft that changed nothing has no commit, and uses no index. */
  *sealing(): Steps<SealedDraft | undefined> {
    this.#open = false;
    const changes: Change[] = [];
    const writes: RowWrite[] = [];
    for (const change of this.#net.values()) {
      if (change.before === change.after) continue;
      const value = change.after && encodeResource(change.after, this.layouts, this.#encoded.get(change.after.data));
      changes.push(change);
      writes.push({ key: toRowKey(change.indexKey), value });
      yield;
    }
    if (changes.length === 0) return undefined;
    const sealed = { index: this.index, changes, writes, receipt: this.receipt, raisedFloors: this.raisedFloors };
    yield* this.state.sealing(sealed, writes);
    return sealed;
  }
}

import { atOnce, paced, type Steps, visiting } from '../lib/async/steps.js';
import { Fifo } from '../lib/collections/fifo.js';
import { roughSize } from '../lib/collections/plain-data.js';
import { PrefixListeners } from '../lib/collections/prefix-listeners.js';
import { PraetorError } from '../lib/errors.js';
import { boundedByMemory, MIB } from '../lib/process/memory.js';
import type { Change, Commit } from './change.js';
import { NONE, type Resource } from './resource.js';

/** The size, in estimated bytes, of the recent commits that are kept so that watches can resume. */
const HISTORY_WEIGHT = boundedByMemory(64 * MIB);
/**
 * A watcher that falls this far behind is disconnected. It is less than the history, so that the watcher can resume.
 */
const BACKLOG_WEIGHT = HISTORY_WEIGHT / 2;
const CHANGE_WEIGHT = 1024;

/** A commit, with an estimate of the bytes that it uses. */
interface SizedCommit extends Commit {
  readonly weight: number;
}

/** The changes of a commit that one watch receives. */
interface WatchedChanges {
  readonly changes: Change[];
  weight: number;
}

/** Delivers each commit to the watches that it affects, and keeps a bounded history. */
export class Watches {
  readonly #byPrefix = new PrefixListeners<Watch>();
  readonly #open = new Set<Watch>();
  #history = new Fifo<SizedCommit>();
  #weight = 0;
  /** The history holds every commit after this index. */
  #historyStart = 0;

  get count(): number {
    return this.#open.size;
  }

  /** Watches the resources whose primary keys start with `prefix`, from the first commit after `index`. */
  open(prefix: string, index: number): Watch {
    if (index < this.#historyStart) {
      const reason = `index ${index} is too old to resume from: the oldest is ${this.#historyStart}`;
      throw new PraetorError('out_of_range', `${reason}. Start the watch again without an index`);
    }
    const watch: Watch = new Watch(prefix, this.since(index), () => {
      this.#open.delete(watch);
      this.#byPrefix.remove(prefix, false, watch);
    });
    this.#open.add(watch);
    this.#byPrefix.add(prefix, false, watch);
    return watch;
  }

  /** The commits after an index, oldest first, as far as the history has them. */
  since(index: number): Commit[] {
    return this.#history.lastWhile((commit) => commit.index > index);
  }

  reaches(index: number): boolean {
    return index >= this.#historyStart;
  }

  publish(commit: Commit): void {
    atOnce(this.#sharing(commit))();
  }

  /** Splits a large commit among the watches in steps, and returns the function that publishes it. */
  *preparing(commit: Commit): Steps<() => void> {
    const earlier = new Set(this.#open);
    const publish = yield* this.#sharing(commit, earlier);
    return () => {
      publish();
      for (const watch of this.#open) if (!earlier.has(watch)) watch.replay(commit);
    };
  }

  /** Ends every watch, and restarts the history at `index`. */
  reset(index: number, reason: string): void {
    for (const watch of this.#open) watch.close(new PraetorError('aborted', `the watch was closed: ${reason}`));
    this.#history = new Fifo();
    this.#weight = 0;
    this.#historyStart = index;
  }

  *#sharing({ index, changes }: Commit, only?: ReadonlySet<Watch>): Steps<() => void> {
    const shares = new Map<Watch, WatchedChanges>();
    const found = new Set<Watch>();
    let total = 0;
    for (const change of changes) {
      const weight = CHANGE_WEIGHT + change.indexKey.length + weightOf(change.before) + weightOf(change.after);
      total += weight;
      this.#byPrefix.collect(change.indexKey, found);
      for (const watch of found) {
        const share = shares.get(watch) ?? { changes: [], weight: 0 };
        share.changes.push(change);
        share.weight += weight;
        if (only?.has(watch) !== false) shares.set(watch, share);
      }
      if (found.size > 0) found.clear();
      yield;
    }
    return () => {
      this.#remember({ index, changes, weight: total });
      // A single huge commit does not mean that the watcher is slow, so it never exceeds the backlog by itself.
      for (const [watch, { changes, weight }] of shares)
        if (this.#open.has(watch)) watch.push({ index, changes, weight: Math.min(weight, BACKLOG_WEIGHT / 2) });
    };
  }

  #remember(commit: SizedCommit): void {
    this.#history.push(commit);
    this.#weight += commit.weight;
    while (this.#weight > HISTORY_WEIGHT) {
      const oldest = this.#history.shift();
      if (!oldest) return;
      this.#weight -= oldest.weight;
      this.#historyStart = oldest.index;
    }
  }
}

/** A queue of the changes that one watcher has yet to receive, by commit. */
export class Watch {
  #backlog = new Fifo<SizedCommit>();
  /** Its changes from the commits before it was opened. They do not count against the backlog. */
  #missed: Promise<Fifo<Commit>> | undefined;
  #weight = 0;
  #wake: (() => void) | undefined;
  #ended: { readonly error: Error | undefined } | undefined;

  constructor(
    private readonly prefix: string,
    history: readonly Commit[],
    private readonly release: () => void,
  ) {
    // The history may hold tens of thousands of commits, so it is searched in slices.
    this.#missed = history.length > 0 ? paced(this.#selecting(history)) : undefined;
  }

  /** The next commit, or undefined once the watch is closed. Throws if the watcher was disconnected for being slow. */
  async next(): Promise<Commit | undefined> {
    const earlier = this.#missed && (await this.#missed).shift();
    if (earlier && !this.#ended) return earlier;
    this.#missed = undefined;
    for (;;) {
      if (this.#ended?.error) throw this.#ended.error;
      const commit = this.#backlog.shift();
      if (commit || this.#ended) {
        this.#weight -= commit?.weight ?? 0;
        return commit;
      }
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
  }

  *#selecting(history: readonly Commit[]): Steps<Fifo<Commit>> {
    const own = new Fifo<Commit>();
    yield* visiting(history, 1, (commit) => {
      const changes = this.#ownOf(commit);
      if (changes.length > 0) own.push({ index: commit.index, changes });
    });
    return own;
  }

  /** Queues this watch's changes from a commit that was being published when it began. They do not count against the backlog. */
  replay(commit: Commit): void {
    const changes = this.#ownOf(commit);
    if (changes.length > 0) this.push({ index: commit.index, changes, weight: 0 });
  }

  #ownOf({ changes }: Commit): Change[] {
    return changes.filter(({ indexKey }) => indexKey.startsWith(this.prefix));
  }

  push(commit: SizedCommit): void {
    this.#backlog.push(commit);
    this.#weight += commit.weight;
    if (this.#weight > BACKLOG_WEIGHT) {
      this.close(new PraetorError('aborted', 'the watch was closed because its reader fell too far behind'));
    }
    this.#wake?.();
  }

  close(error?: Error): void {
    this.#ended ??= { error };
    [this.#backlog, this.#missed] = [new Fifo(), undefined];
    this.release();
    this.#wake?.();
  }
}

function weightOf(resource: Resource | undefined): number {
  if (!resource) return 0;
  const { data, metadata, status } = resource;
  return roughSize(data) + (metadata === NONE ? 0 : roughSize(metadata)) + (status === NONE ? 0 : roughSize(status));
}

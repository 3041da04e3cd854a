import { atOnce, mapResult, paced, type Steps, stepsOf, within } from '../lib/async/steps.js';
import { messageOf, PraetorError } from '../lib/errors.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { Series } from '../telemetry/series.js';
import { type Backend, type Batch, isLarge, LARGE_CHANGES, NotApplied } from './backend.js';
import { Draft, type SealedDraft } from './draft.js';
import { headRow } from './load.js';
import type { State } from './state.js';
import type { Store, Successor } from './store.js';

const LEAST_EARLY_GROUP = 4;

/** A command that takes many steps is undone and run again alone. So it must have no side effects outside its draft. */
export type DraftCommand<T> = (draft: Draft) => T | Steps<T>;

interface Waiter {
  answer(): void;
  fail(error: unknown): void;
}

interface Group {
  readonly commits: SealedDraft[];
  readonly waiters: Waiter[];
}

/**
 * Runs commands one at a time, against the committed state plus all changes that are not yet durable. One group of
 * commands is being committed while the next one is collected.
 */
export class Sequencer {
  readonly #commitTime: Series;
  readonly #applied: Series;
  #ahead: State | undefined;
  #gathering: Group | undefined;
  #flushing: Promise<void> | undefined;
  #inFlight: { readonly commits: readonly SealedDraft[]; readonly ahead: State } | undefined;
  /** Set while a batch from `submitAlone` blocks other commands. */
  #held: Promise<unknown> | undefined;
  /** The resulting state of each long command's batch, so that `apply` need not compute it again. */
  readonly #built = new WeakMap<Batch, Successor>();
  #term = 0;
  #running = false;
  /**
   * The size at which a group is sent without delay: half of the commands that were waiting at the last commit, or all
   * of them if the backend prefers large batches.
   */
  #enough = LEAST_EARLY_GROUP;
  #stopGathering: (() => void) | undefined;

  constructor(
    private readonly store: Store,
    private readonly backend: Backend,
    metrics: Metrics,
  ) {
    this.#commitTime = metrics.timer('raft.commitTime');
    this.#applied = metrics.counter('raft.apply');
    metrics.gauge('raft.pending', () => this.#waiting());
  }

  /**
   * Runs a command now, and settles once every write that it could have read is durable. That also holds for a command
   * that changes nothing or throws, because its result may depend on an earlier write that can still fail.
   */
  submit<T>(command: DraftCommand<T>): Promise<T> {
    if (this.#running) return Promise.reject(new Error('a command cannot submit another: call its function instead'));
    if (this.#held) return this.#afterHold(() => this.submit(command));
    return new Promise((resolve, fail) => {
      this.#ahead ??= this.store.state.clone();
      this.#gathering ??= { commits: [], waiters: [] };
      const { commits, waiters } = this.#gathering;
      const term = this.#term;
      const draft = new Draft(this.#ahead, this.store.layouts);
      this.#running = true;
      try {
        const result = within(LARGE_CHANGES, command(draft));
        if (!result) draft.abandon();
        const commit = atOnce(draft.sealing());
        if (commit) commits.push(commit);
        waiters.push({ answer: () => resolve(result ? result.value : this.#submitLong(command, term)), fail });
      } catch (error) {
        waiters.push({ answer: () => fail(error), fail });
        draft.abandon();
      } finally {
        this.#running = false;
        this.#flushing ??= this.#flush();
        if (waiters.length >= this.#enough) this.#stopGathering?.();
      }
    });
  }

  /** As `submit`, for a command that changes nothing. While a long command holds up the others, it reads the committed state. */
  async submitRead<T>(command: DraftCommand<T>): Promise<T> {
    const term = this.#term;
    const checked: DraftCommand<T> = (draft) =>
      mapResult(command(draft), (result) => {
        if (draft.hasChanges) throw new Error('a command with changesNothing has changed a resource');
        return result;
      });
    while (this.#held) {
      // An earlier command may have changed what this one reads, and not be committed yet.
      await this.#flushing;
      await this.backend.barrier('default');
      if (term !== this.#term || !this.backend.standing().leading) throw new NotApplied();
      if (this.#held !== undefined && !this.#flushing)
        return atOnce(stepsOf(checked(new Draft(this.store.state.clone(), this.store.layouts))));
    }
    return await this.submit(checked);
  }

  /** Commits a batch that is slow to build from the committed state. Other commands wait for it, and reads do not. */
  submitAlone(build: (state: State) => Promise<Batch>): Promise<void> {
    if (this.#held) return this.#afterHold(() => this.submitAlone(build));
    const term = this.#term;
    const commit = async (): Promise<void> => {
      await this.#flushing;
      const { index } = this.store.state;
      const batch = await build(this.store.state);
      if (term !== this.#term || index !== this.store.state.index) throw new NotApplied();
      await this.backend.commit(batch).catch((cause: unknown) => Promise.reject(commitFailure(cause)));
    };
    const done = commit().finally(() => {
      this.#held = undefined;
    });
    this.#held = done.catch(() => {});
    return done;
  }

  /**
   * Called when leadership changes. No earlier command may commit, because its sender may be retrying it on the new
   * leader.
   */
  endTerm(): void {
    this.#term++;
    this.discard();
  }

  /**
   * Makes a stored batch visible. A batch that this sequencer built needs no decoding, and leaves the next group valid.
   */
  apply(batch: Batch): Promise<void> | undefined {
    const own = batch === this.#inFlight?.commits ? this.#inFlight : undefined;
    if (!own && isLarge(batch)) return this.#applyLarge(batch);
    // If `discard` was called while the batch was in flight, later commands ran against a state without it.
    if (own?.ahead !== this.#ahead) this.discard();
    if (own) this.store.publish(own.commits);
    else this.store.apply(batch);
    return undefined;
  }

  /** Fails the commands of the next group, because the state that they ran against is no longer valid. */
  discard(error?: PraetorError): void {
    for (const waiter of this.#gathering?.waiters ?? []) waiter.fail(error ?? new NotApplied());
    this.#gathering = undefined;
    this.#ahead = undefined;
  }

  /** Resolves once every command submitted so far is answered. */
  async drain(): Promise<void> {
    while (this.#held ?? this.#flushing) await (this.#held ?? this.#flushing);
  }

  /** Runs a command in time slices, on a copy of the state that no other command sees. */
  async #submitLong<T>(command: DraftCommand<T>, term: number): Promise<T> {
    if (term !== this.#term) throw new NotApplied();
    let outcome: Promise<T> | undefined;
    await this.submitAlone(async (committed) => {
      const draft = new Draft(committed.clone(), this.store.layouts, committed.clone());
      outcome = paced(stepsOf(command(draft)));
      await outcome.catch(() => draft.abandon());
      const commit = await paced(draft.sealing());
      if (!commit) return [];
      commit.writes.push(headRow(draft.state));
      const commits = [commit];
      this.#built.set(commits, { commits, state: draft.state });
      return commits;
    });
    return await (outcome as Promise<T>);
  }

  async #applyLarge(batch: Batch): Promise<void> {
    await paced(this.store.adopting(this.#built.get(batch) ?? (await paced(this.store.building(batch)))));
    this.discard();
  }

  async #afterHold<T>(submit: () => Promise<T>): Promise<T> {
    const term = this.#term;
    await this.#held;
    if (term !== this.#term) throw new NotApplied();
    return await submit();
  }

  async #flush(): Promise<void> {
    await this.#gatherMore();
    while (this.#gathering) {
      await this.#send();
      if (this.#gathering && this.#waiting() < this.#enough) await this.#gatherMore();
    }
    this.#flushing = undefined;
  }

  // Without a delay, callers settle into one large group and one tiny one, and the CPU is idle while the large one
  // syncs. So a small group is delayed by one event-loop turn, and requests that are already on a socket can join it.
  #gatherMore(): Promise<void> {
    return new Promise((resolve) => {
      this.#stopGathering = resolve;
      setImmediate(() => setImmediate(resolve));
    });
  }

  async #send(): Promise<void> {
    const [group, ahead] = [this.#gathering, this.#ahead];
    if (!group || !ahead) return;
    const { commits, waiters } = group;
    this.#gathering = this.#stopGathering = undefined;
    this.#inFlight = { commits, ahead };
    try {
      commits.at(-1)?.writes.push(headRow(ahead));
      const start = performance.now();
      await this.backend.commit(commits);
      this.#commitTime.add(performance.now() - start);
      this.#applied.add(commits.length);
    } catch (cause) {
      const error = commitFailure(cause);
      for (const waiter of waiters) waiter.fail(error);
      // After a disk error the next group would fail too, so it gets the same error. Otherwise it may be retried on
      // another leader.
      this.discard(error.code === 'internal' ? error : undefined);
      return;
    } finally {
      this.#inFlight = undefined;
    }
    const share = this.backend.prefersLargeBatches ? 1 : 0.5;
    this.#enough = Math.max(LEAST_EARLY_GROUP, (waiters.length + this.#waiting()) * share);
    for (const waiter of waiters) waiter.answer();
  }

  #waiting(): number {
    return this.#gathering?.waiters.length ?? 0;
  }
}

function commitFailure(cause: unknown): PraetorError {
  if (cause instanceof PraetorError) return cause;
  return new PraetorError('internal', `the write could not be stored: ${messageOf(cause)}`, { cause });
}

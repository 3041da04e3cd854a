import { messageOf, PraetorError } from '../lib/errors.js';
import type { Backend } from './backend.js';
import { Draft, type Sealed } from './draft.js';
import { headRow } from './load.js';
import type { State } from './state.js';
import type { Store } from './store.js';

interface Waiter {
  answer(): void;
  fail(error: unknown): void;
}

interface Group {
  readonly commits: Sealed[];
  readonly waiters: Waiter[];
}

/**
 * Runs commands one at a time, against the committed state plus all that is still on its way to the backend.
 * One group of them is in flight while the next gathers.
 */
export class Sequencer {
  #ahead: State | undefined;
  #gathering: Group | undefined;
  #flushing: Promise<void> | undefined;
  #running = false;

  constructor(
    private readonly store: Store,
    private readonly backend: Backend,
  ) {}

  /**
   * Runs a command now, and settles once all that it could see is durable. That holds for a command that
   * changes nothing or throws too: its answer may rest on a write that is yet to fail.
   */
  submit<T>(command: (draft: Draft) => T): Promise<T> {
    if (this.#running) return Promise.reject(new Error('a command cannot submit another: call its function instead'));
    return new Promise((resolve, fail) => {
      this.#ahead ??= this.store.state.clone();
      this.#gathering ??= { commits: [], waiters: [] };
      const { commits, waiters } = this.#gathering;
      const draft = new Draft(this.#ahead, this.store.layouts);
      this.#running = true;
      try {
        const result = command(draft);
        const commit = draft.seal();
        if (commit) commits.push(commit);
        waiters.push({ answer: () => resolve(result), fail });
      } catch (error) {
        waiters.push({ answer: () => fail(error), fail });
        draft.abandon();
      } finally {
        this.#running = false;
        this.#flushing ??= this.#flush();
      }
    });
  }

  /** Fails the commands that are gathering, since the state that they ran against no longer holds. */
  discard(error: () => PraetorError = superseded): void {
    for (const waiter of this.#gathering?.waiters ?? []) waiter.fail(error());
    this.#gathering = undefined;
    this.#ahead = undefined;
  }

  /** Resolves once every command submitted so far is answered. */
  async drain(): Promise<void> {
    await this.#flushing;
  }

  async #flush(): Promise<void> {
    // Requests that arrived together share the first batch.
    await new Promise(setImmediate);
    while (this.#gathering && this.#ahead) {
      const { commits, waiters } = this.#gathering;
      const ahead = this.#ahead;
      this.#gathering = undefined;
      try {
        commits.at(-1)?.writes.push(headRow(ahead));
        await (commits.length > 0 ? this.backend.commit(commits) : this.backend.barrier());
      } catch (cause) {
        const error = cause instanceof PraetorError ? cause : commitFailure(cause);
        for (const waiter of waiters) waiter.fail(error);
        this.discard(() => error);
        continue;
      }
      // After a discard in mid-flight, commands ran against a copy of the state that lacks this batch.
      if (this.#ahead !== ahead) this.discard();
      this.store.publish(commits);
      for (const waiter of waiters) waiter.answer();
    }
    this.#flushing = undefined;
  }
}

function commitFailure(cause: unknown): PraetorError {
  return new PraetorError('internal', `the write could not be stored: ${messageOf(cause)}`, { cause });
}

function superseded(): PraetorError {
  return new PraetorError('unavailable', 'the write was not applied, because this server was behind: try again');
}

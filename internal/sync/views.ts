import { createHash } from 'node:crypto';
import type { Task } from '../../gen/praetor/sync/v1/sync_pb.js';
import { Listeners, until } from '../lib/async/listeners.js';
import { failureLogger } from '../lib/async/repeat.js';
import { type Poll, Tracker } from '../lib/async/tracker.js';
import { messageOf, quote } from '../lib/errors.js';
import type { HttpApi, QueryParams } from '../lib/http/http-api.js';
import { isJsonObject, stringifyJson } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { withDeadline } from '../lib/time/clock.js';
import { type Answer, type Inputs, inputsOf, type Read } from './inputs.js';

/** A query that is not answered in this long, and a little more, has lost its connection. */
const WAIT_S = 60;

/** With neither, the first answers are on their way. */
export interface Reading {
  readonly inputs?: Inputs | undefined;
  readonly problem?: string | undefined;
}

interface Followed {
  readonly task: Task;
  reading: Reading;
  /** The last that were known. */
  inputs: Inputs | undefined;
  /** Whether the answers that it was read from are still the latest. */
  isCurrent(): boolean;
}

/**
 * Keeps each task's inputs up to date, with one blocking query for all that want the same. A query that fails leaves
 * its tasks with no inputs, never with empty ones.
 */
export class Views {
  /** Told the name of a task whose reading has changed. */
  readonly changes = new Listeners<string>();
  readonly #tasks = new Map<string, Followed>();
  readonly #tracker: Tracker;

  constructor(
    private readonly api: HttpApi,
    log: Logger,
    private readonly signal: AbortSignal,
  ) {
    const logFailure = failureLogger(log, 'warn', 'what a task watches cannot be read, and will be asked for again');
    const report = {
      retrying: (error: unknown, key: string) => logFailure(`${key}: ${messageOf(error)}`),
      failed: logFailure,
    };
    this.#tracker = new Tracker(() => this.#update(), report, signal);
  }

  /** With no task, it stops. */
  follow(name: string, task: Task | undefined): void {
    if (task) this.#tasks.set(name, { task, reading: {}, inputs: undefined, isCurrent: () => false });
    else this.#tasks.delete(name);
    this.#tracker.runSoon();
  }

  reading(name: string): Reading {
    return this.#tasks.get(name)?.reading ?? {};
  }

  /** These are kept even while a query fails, so no task may be run with them. */
  lastInputs(name: string): Inputs | undefined {
    return this.#tasks.get(name)?.inputs;
  }

  /** Follows a task until its inputs are known, and throws if they cannot be. */
  async once(name: string, task: Task): Promise<Inputs> {
    this.follow(name, task);
    await until(() => Object.values(this.reading(name)).some(Boolean), this.changes.subscribe, this.signal);
    const { inputs, problem = 'it was interrupted' } = this.reading(name);
    if (!inputs) throw new Error(problem);
    return inputs;
  }

  #update(): void {
    for (const [name, followed] of this.#tasks) {
      if (followed.isCurrent()) continue;
      const before = followed.reading;
      Object.assign(followed, this.#evaluate(followed));
      const { inputs, problem } = followed.reading;
      followed.inputs = inputs ?? followed.inputs;
      if (inputs?.trigger !== before.inputs?.trigger || problem !== before.problem) this.changes.tell(name);
    }
  }

  #evaluate({ task, inputs: last }: Followed): Pick<Followed, 'reading' | 'isCurrent'> {
    const checks: (() => boolean)[] = [];
    const isCurrent = (): boolean => checks.every((check) => check());
    let problem: string | undefined;
    const read: Read = (path, params, decode) => {
      const [key, poll] = [`${path} ${JSON.stringify(params)}`, this.#poll(path, params, decode)];
      const { value, failure } = this.#tracker.look(key, poll);
      checks.push(() => {
        const now = this.#tracker.look(key, poll);
        return now.value === value && now.failure === failure;
      });
      if (failure) problem ??= `${path} cannot be read: ${messageOf(failure.error)}`;
      return failure ? undefined : value;
    };
    try {
      return { reading: { inputs: inputsOf(task, read, last?.matched), problem }, isCurrent };
    } catch (error) {
      return { reading: { problem: messageOf(error) }, isCurrent };
    }
  }

  #poll<T>(path: string, params: QueryParams, decode: Shape<T>): Poll<Answer<T>> {
    return async (mark, lifetime) => {
      const index = mark?.split(' ')[0];
      const answer = await withDeadline((WAIT_S + 30) * 1000, lifetime, async (signal) => {
        const answered = await this.api.get(path, { ...params, index, wait: index && `${WAIT_S}s` }, signal);
        await this.#demandNamespace(params, signal);
        return answered;
      });
      // Such as a proxy's own 404.
      if (answer.index === 0n) throw new Error('the answer has no index');
      if (answer.isFiltered && Object.keys(answer.json ?? {}).length === 0)
        throw new Error('the token may read none of it');
      // A change of permissions changes an answer, and not its index.
      return {
        value: { json: decode(answer.json, path), isFiltered: answer.isFiltered === true },
        mark: `${answer.index} ${answer.isFiltered} ${createHash('sha256')
          .update(stringifyJson(answer.json ?? null))
          .digest('hex')}`,
      };
    };
  }

  /**
   * A namespace that does not exist reads as empty, so it is checked after each answer. A separate blocking query could
   * report the deletion only after the emptied answer had been used.
   */
  async #demandNamespace({ ns, dc }: QueryParams, signal: AbortSignal): Promise<void> {
    if (typeof ns !== 'string' || ns === 'default' || ns === '*') return;
    const found = await this.api.call('GET', `/v1/namespace/${ns}`, { dc }, undefined, signal);
    if (!isJsonObject(found) || found.DeletedAt) throw new Error(`the namespace ${quote(ns)} does not exist`);
  }
}

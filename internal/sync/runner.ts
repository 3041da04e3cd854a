// The controller that runs tasks. Its lease makes one daemon the active one, and its queue gives each task one run at a
// time, and one more if something changed meanwhile.
import { randomUUID } from 'node:crypto';
import { timestampNow } from '@bufbuild/protobuf/wkt';
import type { Run as RunData, TaskSchema } from '../../gen/praetor/sync/v1/sync_pb.js';
import { condition } from '../controller/conditions.js';
import {
  type Controller,
  type ControllerContext,
  defineController,
  type ReconcileContext,
} from '../controller/controller.js';
import { type ReconcileResult, requeueAfter, requeueAt } from '../controller/result.js';
import { sameData } from '../lib/collections/plain-data.js';
import { hasCode, messageOf } from '../lib/errors.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { Cluster, Run, Task } from '../modules/sync/index.js';
import type { Resource } from '../storage/resource.js';
import type { Executor } from './executor.js';
import type { Inputs } from './inputs.js';
import { APPLIED, CANNOT_READ, leaseOf, type StoredTask, TaskStore } from './store.js';
import { Timing } from './timing.js';
import { Views } from './views.js';

const WORKERS = 1024;

/** One generation of a task. */
interface Known {
  readonly generation: string;
  readonly runRequest: string;
  readonly timing: Timing;
  /** The ID of the last run that this daemon has started. */
  lastRun?: string;
}

/** What lasts for as long as this daemon leads. */
interface Term {
  readonly signal: AbortSignal;
  readonly views: Views;
  readonly tasks: Map<string, Known>;
  /** The tasks that were there when it began and are not followed yet, with what still holds from the term before. */
  readonly inherited: Map<string, Known | undefined>;
  readonly followsOutage: boolean;
}

export class Runner {
  readonly controller: Controller<typeof TaskSchema>;
  /** Only a daemon that starts without any failure runs its tasks at once. Any later term may follow an outage. */
  suspectsOutage = false;
  readonly #stopping = new AbortController();
  readonly #running = new Set<Promise<unknown>>();
  #term: Term | undefined;

  constructor(
    private readonly executor: Executor,
    /** Whether the configured tasks replace the stored ones when this daemon first leads. */
    public resets: boolean,
  ) {
    this.controller = defineController({
      name: leaseOf(executor.config.cluster),
      for: Task,
      workers: WORKERS,
      timeoutMs: Number.POSITIVE_INFINITY,
      start: (context) => this.#begin(context),
      reconcile: (context) => this.#reconcile(context),
      reconcileAbsent: (context) => this.#forget(this.#storeOf(context).nameOf(context.key.name) ?? ''),
    });
  }

  get isLeading(): boolean {
    return this.#term?.signal.aborted === false;
  }

  /** Interrupts the runs, and waits until each has been recorded. Only then may another daemon have the lease. */
  async drain(): Promise<void> {
    this.#stopping.abort();
    await Promise.allSettled(this.#running);
    await this.executor.idle();
  }

  #storeOf({ client }: ControllerContext): TaskStore {
    return new TaskStore(client, this.executor.config.cluster);
  }

  async #begin(context: ControllerContext & { enqueue(target: string): void }): Promise<void> {
    const { client, signal, enqueue, log } = context;
    const [{ config, api }, store] = [this.executor, this.#storeOf(context)];
    const former = await client.read(Cluster, config.cluster);
    // The other daemon may have lost its lease because of an outage.
    if (this.#term || (former && former.data.leader !== config.id)) this.suspectsOutage = true;
    if (this.resets || !former) await this.#storeConfigured(store);
    await client.write(Cluster, {
      name: config.cluster,
      data: { leader: config.id, address: config.availability?.address },
    });
    this.resets = false;
    const tasks = await store.tasks();
    const differing = config.tasks.filter(
      ({ name, data }) => !tasks.some((task) => task.name === name && sameData({ ...task.data, runRequest: '' }, data)),
    );
    if (differing.length > 0)
      log.warn(
        { tasks: differing.map(({ name }) => name) },
        'the stored tasks count, and differ from the configured ones: see -reset-storage',
      );
    const inherited: Term['inherited'] = new Map();
    for (const task of tasks) inherited.set(task.name, await this.#inherit(store, task));
    const term: Term = {
      signal,
      views: new Views(api, log, signal),
      tasks: new Map(),
      inherited,
      followsOutage: this.suspectsOutage,
    };
    term.views.changes.subscribe((name) => {
      const [{ inputs, problem }, timing] = [term.views.reading(name), term.tasks.get(name)?.timing];
      if (inputs) timing?.saw(inputs, Date.now());
      else if (problem) timing?.noteOutage(term.views.lastInputs(name));
      enqueue(store.keyOf(name));
    });
    this.#term = term;
    log.info({ id: config.id, tasks: tasks.length }, 'this daemon runs the tasks');
    for (const { name } of tasks) enqueue(store.keyOf(name));
  }

  /**
   * Ends the runs that were left open. This daemon's knowledge of the task stays valid only if the last run was its
   * own, and completed.
   */
  async #inherit(store: TaskStore, task: StoredTask): Promise<Known | undefined> {
    const [known, runs] = [this.#term?.tasks.get(task.name), await store.runs(task)];
    const open = runs.filter(({ data }) => !data.endTime);
    for (const run of open) await store.finish(task, run, `${run.data.instance} lost the lead during the run`);
    return open.length === 0 && known?.lastRun === runs[0]?.data.id ? known : undefined;
  }

  async #storeConfigured(store: TaskStore): Promise<void> {
    const { tasks } = this.executor.config;
    for (const { name, resource } of await store.tasks())
      if (!tasks.some((task) => task.name === name)) await store.client.delete(Task, resource.id);
    for (const { name, data } of tasks) await store.client.write(Task, { name: store.keyOf(name), data });
  }

  #forget(name: string): void {
    this.#term?.tasks.delete(name);
    this.#term?.inherited.delete(name);
    this.#term?.views.follow(name, undefined);
  }

  async #reconcile(context: ReconcileContext<typeof TaskSchema>): Promise<ReconcileResult | undefined> {
    const [store, term] = [this.#storeOf(context), this.#term];
    const name = store.nameOf(context.resource.id.name);
    if (name === undefined || this.#stopping.signal.aborted) return undefined;
    if (!term || term.signal.aborted) return requeueAfter(1000);
    // It may have been read before this term had stored the configured tasks.
    const task = await store.task(name);
    if (!task) return undefined;
    const report = (...args: [holds: boolean | undefined, reason: string, message?: string]): Promise<void> =>
      context.client.writeStatus(task.resource, this.controller.name, [condition(APPLIED, ...args)]);
    if (task.data.disabled) {
      this.#forget(name);
      return void (await report(undefined, 'Disabled'));
    }
    const known = this.#follow(term, task);
    const { timing } = known;
    const { inputs, problem } = term.views.reading(name);
    if (problem) await report(false, CANNOT_READ, problem);
    if (!inputs) return undefined;
    if (timing.dueAt <= Date.now()) {
      const running = this.#run(store, task, inputs, known, context);
      this.#running.add(running);
      await running.finally(() => this.#running.delete(running));
    }
    const [last] = await store.runs(task);
    await report(
      last && !last.data.error,
      last ? (last.data.error ? 'RunFailed' : 'RunSucceeded') : 'NotRunYet',
      last?.data.error,
    );
    return Number.isFinite(timing.dueAt) ? requeueAt(new Date(timing.dueAt)) : undefined;
  }

  /** A task that has changed starts afresh. */
  #follow(term: Term, { name, data, resource: { generation } }: StoredTask): Known {
    let known = term.tasks.get(name);
    if (known?.generation === generation) return known;
    known ??= term.inherited.get(name);
    const isInherited = term.inherited.delete(name);
    if (known?.generation !== generation) {
      const isOwed = isInherited || data.runRequest !== (known?.runRequest ?? '');
      const timing = new Timing(data, this.executor.config.buffer, isOwed, Date.now());
      known = { generation, runRequest: data.runRequest, timing };
    }
    if (isInherited && term.followsOutage) known.timing.noteOutage();
    term.tasks.set(name, known);
    term.views.follow(name, data);
    return known;
  }

  async #run(
    store: TaskStore,
    task: StoredTask,
    inputs: Inputs,
    known: Known,
    { client, signal, log }: ControllerContext,
  ): Promise<void> {
    const { name, data, resource } = task;
    const ended = known.timing.start();
    let error = 'it was not started';
    try {
      const id = randomUUID();
      const record = { id, startTime: timestampNow(), instance: this.executor.config.id, runRequest: data.runRequest };
      // The write is fenced, so nothing is applied unless the cluster can be reached and this daemon still leads.
      const run = await client.write(Run, { name: `${resource.id.name}/${id}`, owner: resource.id, data: record });
      known.lastRun = id;
      log.info({ task: name }, 'a run has started');
      error = await this.executor
        .apply(task, inputs, AbortSignal.any([signal, this.#stopping.signal]))
        .then(() => '', messageOf);
      if (error) log.error({ task: name, reason: error }, 'a run has failed, and will be tried again');
      else log.info({ task: name }, 'a run has succeeded');
      await this.#record(store, task, run, error, signal);
    } finally {
      ended(error === '', Date.now());
    }
  }

  /** An outage that is shorter than the lease must not leave a run open for good. */
  async #record(
    store: TaskStore,
    task: StoredTask,
    run: Resource<RunData>,
    error: string,
    signal: AbortSignal,
  ): Promise<void> {
    for (; !signal.aborted; await sleep(systemClock, 500, signal)) {
      try {
        if ((await store.task(task.name))?.resource.id.uid === task.resource.id.uid)
          await store.finish(task, run, error);
        return;
      } catch (failure) {
        if (!hasCode(failure, 'unavailable') || this.#stopping.signal.aborted) throw failure;
      }
    }
  }
}

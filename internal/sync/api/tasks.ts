// These are read and written with the caller's token, so the servers' ACLs decide.
import { randomUUID } from 'node:crypto';
import { block, boolean, one } from '../../lib/config/setting.js';
import { hasCode, invalid, PraetorError, quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { Task } from '../../modules/sync/index.js';
import { checkFits } from '../config/config.js';
import { raw } from '../config/parts.js';
import { type NamedTask, taskFrom } from '../config/task.js';
import type { StoredTask, TaskStore } from '../store.js';
import type { ApiCall, ApiRoute } from './call.js';
import { taskJson } from './json.js';

const MODES = ['inspect', 'now'] as const;
const POLL_MS = 200;
const quietly = (): void => {};

export const taskRoutes: ApiRoute[] = [
  {
    method: 'GET',
    path: '/v1/tasks',
    handle: async ({ callers, executor }) => ({
      json: { tasks: (await callers.tasks()).map((task) => taskJson(task, executor.config.buffer)) },
    }),
  },
  {
    method: 'GET',
    path: '/v1/tasks/:name',
    handle: async ({ callers, name, executor }) => ({
      json: { task: taskJson(await existing(callers, name), executor.config.buffer) },
    }),
  },
  {
    method: 'POST',
    path: '/v1/tasks',
    async handle(call) {
      const { callers, store, executor } = call;
      const mode = call.choice('run', MODES);
      const [node] = block({ task: raw })([await call.body()], '', quietly).task;
      if (!node) throw invalid('the body needs a task');
      const task = taskFrom(node, { ...executor.config, warn: quietly }, false);
      const [key, json] = [callers.keyOf(task.name), { task: taskJson(task, executor.config.buffer) }];
      await callers.demandWrite(task);
      if (await store.task(task.name)) throw invalid(`the task ${quote(task.name)} already exists`);
      checkFits(executor.config, task, await store.tasks());
      await executor.checkCompatible(task);
      if (mode === 'inspect') return { json: { ...json, inspect: await inspect(call, task) } };
      const runRequest = mode === 'now' && !task.data.disabled ? randomUUID() : '';
      const { id } = await callers.client.write(Task, { name: key, version: 0, data: { ...task.data, runRequest } });
      // One whose first run fails is not created.
      await outcomeOf(call, task.name, runRequest).catch(async (error: unknown) => {
        if (hasCode(error, 'unknown')) await callers.client.delete(Task, id);
        throw error;
      });
      return { status: 201, json };
    },
  },
  {
    method: 'PATCH',
    path: '/v1/tasks/:name',
    async handle(call): Promise<{ json: JsonObject }> {
      const { callers, name } = call;
      const mode = call.choice('run', MODES);
      const { enabled } = block({ enabled: one(boolean) })([await call.body()], '', quietly);
      if (enabled === undefined) throw invalid('the body needs enabled');
      const task = await existing(callers, name);
      await callers.demandWrite(task);
      if (mode === 'inspect')
        return { json: { inspect: enabled ? await inspect(call, task) : { changes_present: false, plan: '' } } };
      const runRequest = mode === 'now' && enabled ? randomUUID() : '';
      if (runRequest || enabled === task.data.disabled)
        await callers.client.write(Task, {
          ...task.resource.id,
          data: { ...task.data, disabled: !enabled, runRequest },
        });
      await outcomeOf(call, name, runRequest);
      return { json: {} };
    },
  },
  {
    method: 'DELETE',
    path: '/v1/tasks/:name',
    async handle({ callers, name }) {
      await callers.client.delete(Task, (await existing(callers, name)).resource.id);
      return { status: 202, json: {} };
    },
  },
];

export async function existing(store: TaskStore, name: string): Promise<StoredTask> {
  const task = await store.task(name);
  if (!task) throw new PraetorError('not_found', `there is no task ${quote(name)}`);
  return task;
}

async function inspect({ executor, signal }: ApiCall, task: NamedTask): Promise<JsonObject> {
  const { hasChanges, text } = await executor.plan(task, await executor.inputsOf(task, signal), signal);
  return { changes_present: hasChanges, plan: text };
}

/** Waits for the run that was asked for, if one was, and rejects with its error. */
async function outcomeOf({ store, signal }: ApiCall, name: string, request: string): Promise<void> {
  for (; request; await sleep(systemClock, POLL_MS, signal)) {
    const task = await existing(store, name);
    const run = (await store.runs(task)).findLast(({ data }) => data.runRequest === request && data.endTime)?.data;
    const error = run ? run.error : store.problemOf(task);
    if (error) throw new PraetorError('unknown', error);
    if (run) return;
    if (signal.aborted || task.data.runRequest !== request)
      throw new PraetorError('aborted', 'the task has changed, or the daemon is stopping');
  }
}

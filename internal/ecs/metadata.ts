// What ECS tells a container of its own task.

import { failureLogger } from '../lib/async/repeat.js';
import { invalid, messageOf, PraetorError, quote } from '../lib/errors.js';
import { HttpApi } from '../lib/http/http-api.js';
import { lenient, shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock, withDeadline } from '../lib/time/clock.js';
import type { TaskConfig } from './config.js';

const VARIABLE = 'ECS_CONTAINER_METADATA_URI_V4';
const TIMEOUT_MS = 5000;
export const POLL_MS = 1000;

/** The containers that serve the mesh, by the names that they are commonly given. */
export const OF_THE_MESH = /^(consul-client|praetor-client|sidecar-proxy|(consul-ecs-)?(mesh-init|health-sync))$/;

const { string } = shape;
const containerShape = lenient({
  Name: string,
  Type: string,
  KnownStatus: string,
  Health: lenient({ status: string }),
});
const taskShape = lenient({
  Cluster: string,
  TaskARN: string,
  Family: string,
  Revision: string,
  Containers: shape.list(containerShape),
});

export type Task = ReturnType<typeof taskShape>;

export function metadataUrl(): string {
  const url = process.env[VARIABLE];
  if (!url || !URL.canParse(url)) throw invalid(`${VARIABLE} is not set to a URL: this command runs in a task of ECS`);
  return url.replace(/\/$/, '');
}

export async function readTask(url: string, signal: AbortSignal): Promise<Task> {
  const task = taskShape(await ask(url, '/task', signal), "the task's metadata");
  if (!task.TaskARN) throw new Error("the task's metadata has no TaskARN");
  return task;
}

/** What the task is registered as. */
export function identityOf(
  { name: given }: TaskConfig,
  { Family, TaskARN }: Task,
): { name: string; id: string; taskId: string } {
  const [name, taskId] = [given || Family.toLowerCase(), TaskARN.replace(/.*\//, '')];
  return { name, taskId, id: `${name}-${taskId}` };
}

/** Resolves once the application's containers have stopped. While that cannot be known, it waits: ECS will kill the task. */
export async function awaitApplication(
  url: string,
  named: readonly string[],
  log: Logger,
  signal: AbortSignal,
): Promise<void> {
  const logFailure = failureLogger(log, 'warn', 'the application could not be watched');
  log.info({}, 'the proxy runs on until the application has stopped');
  for (; !signal.aborted; await sleep(systemClock, POLL_MS, signal)) {
    try {
      const own = containerShape(await ask(url, '', signal), "the container's metadata");
      const { Containers } = await readTask(url, signal);
      const application = Containers.filter(({ Name, Type }) =>
        named.length > 0
          ? named.includes(Name)
          : Name !== own.Name && !OF_THE_MESH.test(Name) && ['', 'NORMAL'].includes(Type),
      );
      for (const name of named)
        if (!application.some(({ Name }) => Name === name)) logFailure(`the task has no container ${quote(name)}`);
      if (application.every(({ KnownStatus }) => KnownStatus !== 'RUNNING')) return;
    } catch (error) {
      if (!signal.aborted) logFailure(error);
    }
  }
}

function ask(url: string, path: string, signal: AbortSignal): ReturnType<HttpApi['call']> {
  const explain = (cause: unknown): Error =>
    new PraetorError('unavailable', `cannot read the task's metadata: ${messageOf(cause)}`, { cause });
  const api = new HttpApi({ url, headers: {}, options: {}, explain });
  return withDeadline(TIMEOUT_MS, signal, (timeout) => api.call('GET', path, {}, undefined, timeout));
}

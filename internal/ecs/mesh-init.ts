import { setTimeout as delay } from 'node:timers/promises';
import { hasCode, messageOf } from '../lib/errors.js';
import { type HttpApi, Refusal } from '../lib/http-api.js';
import { stringifyJson } from '../lib/json/exact.js';
import type { Logger } from '../lib/logger.js';
import { complaint } from '../lib/repeat.js';
import { openAws } from './aws.js';
import type { TaskConfig } from './config.js';
import { checkIdOf, TTL } from './health-sync.js';
import { identityOf, metadataUrl, POLL_MS, readTask, type Task } from './metadata.js';

const PROXY_PORT = 20_000;
const PATIENCE_MS = 5 * 60_000;

/** Resolves to the ID of the sidecar. */
export async function registerTask(api: HttpApi, config: TaskConfig, log: Logger): Promise<string> {
  const url = metadataUrl();
  const task = await patiently(log, () => readTask(url));
  const { name, id, taskId } = identityOf(config, task);
  const synced = (config.syncedContainers ?? (await checkedContainers(task, log))).map((container) => ({
    CheckID: checkIdOf(id, container),
    Name: `Health of the container ${container}`,
    TTL,
  }));
  const registration = {
    ...config.service,
    ID: id,
    Name: name,
    Meta: { ...config.meta, 'task-id': taskId, 'task-arn': task.TaskARN, source: 'consul-ecs' },
    Checks: [...config.checks, ...synced],
    Connect: { SidecarService: { Port: PROXY_PORT, Proxy: config.proxy } },
  };
  await patiently(log, () => api.call('PUT', '/v1/agent/service/register', {}, stringifyJson(registration)));
  log.info({ id }, 'the service and its sidecar are registered');
  return `${id}-sidecar-proxy`;
}

/** The agent starts beside this container, and a new token takes a moment to reach it. Only bad input is final. */
export async function patiently<T>(log: Logger, attempt: () => Promise<T>): Promise<T> {
  const complain = complaint(log, 'info', 'not yet: trying again');
  for (const deadline = performance.now() + PATIENCE_MS; ; await delay(POLL_MS)) {
    try {
      return await attempt();
    } catch (error) {
      const isFinal = hasCode(error, 'invalid_argument') || (error instanceof Refusal && error.status === 400);
      if (isFinal || performance.now() > deadline) throw error;
      complain(error);
    }
  }
}

/** A task that names no containers, and may not read its definition, runs without such checks. */
async function checkedContainers({ TaskARN, Family, Revision }: Task, log: Logger): Promise<string[]> {
  try {
    const aws = await openAws(TaskARN);
    return await aws.checkedContainers(`${Family}:${Revision}`).finally(aws.close);
  } catch (error) {
    log.warn(
      { reason: messageOf(error) },
      "no container's health is mirrored: set healthSyncContainers, or allow ecs:DescribeTaskDefinition",
    );
    return [];
  }
}

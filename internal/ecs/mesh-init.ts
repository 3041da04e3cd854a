import { failureLogger } from '../lib/async/repeat.js';
import { hasCode, messageOf, PraetorError } from '../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../lib/http/http-api.js';
import { stringifyJson } from '../lib/json/exact.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock, withDeadline } from '../lib/time/clock.js';
import { isLasting, openAws } from './aws.js';
import type { TaskConfig } from './config.js';
import { checkIdOf, TTL } from './health-sync.js';
import { identityOf, metadataUrl, OF_THE_MESH, POLL_MS, readTask, type Task } from './metadata.js';

const ATTEMPT_MS = 60_000;
const RETRY_FOR_MS = 5 * 60_000;

/** Resolves to the ID of the sidecar. */
export async function registerTask(
  api: HttpApi,
  config: TaskConfig,
  log: Logger,
  signal: AbortSignal,
): Promise<string> {
  const url = metadataUrl();
  const task = await withRetries(log, signal, () => readTask(url, signal));
  const { name, id, taskId } = identityOf(config, task);
  const containers =
    config.syncedContainers ?? (await withRetries(log, signal, () => checkedContainers(task, log, signal)));
  const synced = containers.map((container) => ({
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
    Connect: { SidecarService: { Port: config.proxyPort, Proxy: config.proxy } },
  };
  await withRetries(log, signal, () =>
    withDeadline(ATTEMPT_MS, signal, (timeout) =>
      api.call('PUT', '/v1/agent/service/register', {}, stringifyJson(registration), timeout),
    ),
  );
  log.info({ id }, 'the service and its sidecar are registered');
  return `${id}-sidecar-proxy`;
}

/**
 * Retries every error except invalid input. The agent starts beside this container, and a new token takes a moment to
 * reach it.
 */
export async function withRetries<T>(log: Logger, signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  const logFailure = failureLogger(log, 'info', 'not yet: trying again');
  for (const deadline = performance.now() + RETRY_FOR_MS; ; await sleep(systemClock, POLL_MS, signal)) {
    if (signal.aborted) throw new PraetorError('unavailable', 'told to stop before it was ready');
    try {
      return await attempt();
    } catch (error) {
      const isFinal = hasCode(error, 'invalid_argument') || (error instanceof HttpStatusError && error.status === 400);
      if (isFinal || performance.now() > deadline) throw error;
      if (!signal.aborted) logFailure(error);
    }
  }
}

/** A task that names no containers, and may not read its definition, runs without such checks. */
async function checkedContainers(
  { TaskARN, Family, Revision }: Task,
  log: Logger,
  signal: AbortSignal,
): Promise<string[]> {
  try {
    const aws = await openAws(TaskARN, signal);
    const names = await aws.checkedContainers(`${Family}:${Revision}`).finally(aws.close);
    return names.filter((name) => !OF_THE_MESH.test(name));
  } catch (error) {
    // Temporary errors are retried. Otherwise a burst of deployments, or a lost connection, would leave tasks
    // permanently without checks.
    if (!isLasting(error) || signal.aborted) throw error;
    log.warn(
      { reason: messageOf(error) },
      "no container's health is mirrored: set healthSyncContainers, or allow ecs:DescribeTaskDefinition",
    );
    return [];
  }
}

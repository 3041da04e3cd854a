import { failureLogger, repeat } from '../lib/async/repeat.js';
import { systemCodeOf } from '../lib/errors.js';
import type { HttpApi } from '../lib/http/http-api.js';
import { shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import type { TaskConfig } from './config.js';
import { identityOf, metadataUrl, POLL_MS, readTask, type Task } from './metadata.js';

/** Should health-sync die, its checks turn critical after this long. */
export const TTL = '60s';
const REFRESH_MS = 15_000;
const CALL_MS = 3000;
/** How long the final update may take. The agent is shutting down at the same time. */
const SHUTDOWN_MS = 10_000;
const SUFFIX = '-consul-ecs';

export function checkIdOf(serviceId: string, container: string): string {
  return `${serviceId}-${container}${SUFFIX}`;
}

/** Mirrors until the signal aborts, and then turns the checks critical. It rejects if it could not. */
export async function syncHealth(api: HttpApi, config: TaskConfig, log: Logger, signal: AbortSignal): Promise<void> {
  const url = metadataUrl();
  const report = reporter(api, log);
  const logFailure = failureLogger(log, 'warn', "the containers' health could not be mirrored");
  let checks: Map<string, string> | undefined;
  const mirror = async (): Promise<void> => {
    const task = await readTask(url, signal);
    if (!checks?.size) checks = await checksOf(api, identityOf(config, task).id);
    if (checks.size === 0 && config.syncedContainers?.length !== 0)
      logFailure('the agent shows this token no check that mesh-init made');
    if (signal.aborted) return;
    await allOf(
      [...checks].map(([id, name]) => {
        const health = healthOf(task, name);
        return report(
          id,
          health === 'HEALTHY' ? 'passing' : 'critical',
          `ECS says that the container ${name} is ${health}`,
        );
      }),
    );
  };
  await repeat(POLL_MS, signal, mirror, logFailure);
  for (const timeout = AbortSignal.timeout(SHUTDOWN_MS); ; await sleep(systemClock, POLL_MS / 4, timeout)) {
    try {
      // The signal may have come before the first round.
      checks ??= await checksOf(api, identityOf(config, await readTask(url, timeout)).id);
      return await allOf([...checks.keys()].map((id) => report(id, 'critical', 'The task is stopping')));
    } catch (error) {
      if (checks && error instanceof Error && systemCodeOf(error.cause) === 'ECONNREFUSED')
        return log.info({}, 'the agent has stopped already, and its checks with it');
      if (timeout.aborted) throw error;
    }
  }
}

function healthOf({ Containers }: Task, name: string): string {
  const container = Containers.find(({ Name }) => Name === name);
  if (container?.KnownStatus === 'RUNNING') return container.Health.status || 'UNKNOWN';
  return container?.KnownStatus ?? 'missing';
}

/** Returns a function that updates a check when there is news, and often enough for its TTL. */
function reporter(api: HttpApi, log: Logger): (id: string, status: string, output: string) => Promise<void> {
  const reported = new Map<string, { output: string; at: number }>();
  return async (id, Status, Output) => {
    const last = reported.get(id);
    if (last?.output === Output && performance.now() - last.at < REFRESH_MS) return;
    // An update that fails may still have been applied.
    reported.delete(id);
    const body = JSON.stringify({ Status, Output });
    await api.call('PUT', `/v1/agent/check/update/${id}`, {}, body, AbortSignal.timeout(CALL_MS));
    if (last?.output !== Output) log.info({ check: id, status: Status }, Output);
    reported.set(id, { output: Output, at: performance.now() });
  };
}

/** It waits for all even if one fails, so that no "passing" is still on its way when "critical" is sent. */
async function allOf(updates: readonly Promise<void>[]): Promise<void> {
  await Promise.allSettled(updates);
  await Promise.all(updates);
}

/** Those that mesh-init made, each with its container. */
async function checksOf(api: HttpApi, serviceId: string): Promise<Map<string, string>> {
  const answer = await api.call('GET', '/v1/agent/checks', {}, undefined, AbortSignal.timeout(CALL_MS));
  const ids = Object.keys(shape.map((check) => check)(answer, "the agent's checks")).filter(
    (id) => id.startsWith(`${serviceId}-`) && id.endsWith(SUFFIX),
  );
  return new Map(ids.map((id) => [id, id.slice(serviceId.length + 1, -SUFFIX.length)]));
}

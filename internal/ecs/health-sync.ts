import { sleep, systemClock } from '../lib/clock.js';
import type { HttpApi } from '../lib/http-api.js';
import { shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/logger.js';
import { complaint, repeat } from '../lib/repeat.js';
import type { TaskConfig } from './config.js';
import { identityOf, metadataUrl, POLL_MS, readTask } from './metadata.js';

/** Should health-sync die, its checks turn critical after this long. */
export const TTL = '60s';
const REFRESH_MS = 15_000;
const CALL_MS = 3000;
/** The agent is leaving at the same time. */
const FAREWELL_MS = 10_000;
const SUFFIX = '-consul-ecs';

export function checkIdOf(serviceId: string, container: string): string {
  return `${serviceId}-${container}${SUFFIX}`;
}

/** Mirrors until the signal aborts, and then turns the checks critical. It rejects if it could not. */
export async function syncHealth(api: HttpApi, config: TaskConfig, log: Logger, signal: AbortSignal): Promise<void> {
  const url = metadataUrl();
  const reported = new Map<string, { output: string; at: number }>();
  let checks = new Map<string, string>();
  const report = async (id: string, Status: string, Output: string): Promise<void> => {
    const last = reported.get(id);
    if (last?.output === Output && performance.now() - last.at < REFRESH_MS) return;
    await api.call(
      'PUT',
      `/v1/agent/check/update/${id}`,
      {},
      JSON.stringify({ Status, Output }),
      AbortSignal.timeout(CALL_MS),
    );
    if (last?.output !== Output) log.info({ check: id, status: Status }, Output);
    reported.set(id, { output: Output, at: performance.now() });
  };
  const mirror = async (): Promise<void> => {
    const task = await readTask(url);
    if (checks.size === 0) checks = await checksOf(api, identityOf(config, task).id);
    await Promise.all(
      [...checks].map(([id, name]) => {
        const container = task.Containers.find(({ Name }) => Name === name);
        const health =
          container?.KnownStatus === 'RUNNING'
            ? container.Health.status || 'UNKNOWN'
            : (container?.KnownStatus ?? 'missing');
        return report(
          id,
          health === 'HEALTHY' ? 'passing' : 'critical',
          `ECS says that the container ${name} is ${health}`,
        );
      }),
    );
  };
  await repeat(POLL_MS, signal, mirror, complaint(log, 'warn', "the containers' health could not be mirrored"));
  for (const patience = AbortSignal.timeout(FAREWELL_MS); ; await sleep(systemClock, POLL_MS / 4, patience)) {
    try {
      return void (await Promise.all([...checks.keys()].map((id) => report(id, 'critical', 'The task is stopping'))));
    } catch (error) {
      if (patience.aborted) throw error;
    }
  }
}

/** Those that mesh-init made, each with its container. */
async function checksOf(api: HttpApi, serviceId: string): Promise<Map<string, string>> {
  const answer = await api.call('GET', '/v1/agent/checks', {}, undefined, AbortSignal.timeout(CALL_MS));
  const ids = Object.keys(shape.map((check) => check)(answer, "the agent's checks")).filter(
    (id) => id.startsWith(`${serviceId}-`) && id.endsWith(SUFFIX),
  );
  return new Map(ids.map((id) => [id, id.slice(serviceId.length + 1, -SUFFIX.length)]));
}

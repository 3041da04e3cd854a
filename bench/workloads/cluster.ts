import { setTimeout as sleep } from 'node:timers/promises';
import { type System, start } from '../systems.js';
import type { Workload } from '../workload.js';
import { request, put as send } from './http.js';
import { get, kvWorkload, put } from './kv.js';

const PATIENCE_MS = 90_000;
const SETTLE_MS = 10_000;
const OVERWRITES = 300;
const LARGE_VALUE_BYTES = 512 * 1024;

export const put3: Workload = {
  ...put,
  peers: ['consul', 'postgres'],
  mode: 'cluster',
  measure: async (system, seconds) => put.measure((await roles(system)).leader, seconds),
};

export const put3Serially: Workload = {
  ...put3,
  measure: async (system, seconds) => kvWorkload('PUT', 1).measure((await roles(system)).leader, seconds),
};

/** The processor time of the three servers, with their etcd members. */
export const idle: Workload = {
  unit: '% of a core',
  peers: ['consul'],
  mode: 'cluster',
  clients: 32,
  prepare: (system) => roles(system).then(() => sleep(SETTLE_MS)),
  async measure(system, seconds) {
    const used = (): number => [system, ...system.fellows].reduce((sum, { daemon }) => sum + daemon.processorMs, 0);
    const before = used();
    await sleep(seconds * 1000);
    return { value: (used() - before) / seconds / 10 };
  },
};

export const get3: Workload = {
  ...get,
  mode: 'cluster',
  measure: async (system, seconds) => get.measure((await roles(system)).follower, seconds),
};

/** The most that any one server, with its etcd member, has resident while one large key is overwritten. */
export const overwrite3: Workload = {
  unit: 'MB',
  peers: ['consul'],
  mode: 'cluster',
  async measure(system) {
    const { leader } = await roles(system);
    let value = 0;
    for (let n = 0; n < OVERWRITES; n++) {
      // Less two bytes for the quotes of JSON.
      await send(leader, '/v1/kv/large', String(n).padEnd(LARGE_VALUE_BYTES - 2));
      value = Math.max(value, ...[system, ...system.fellows].map(({ daemon }) => daemon.residentMb));
    }
    return { value };
  },
};

/** From SIGKILL of the leader until a follower has acknowledged a write. */
export const failover: Workload = {
  unit: 'ms',
  peers: ['consul', 'postgres'],
  mode: 'cluster',
  async measure(system) {
    const { leader, follower } = await roles(system);
    const killedAt = performance.now();
    await leader.daemon.stop();
    const url = `${follower.httpUrl}/v1/kv/failover`;
    await eventually('a write', async () => (await fetch(url, { method: 'PUT', body: `${killedAt}` })).ok || undefined);
    const value = performance.now() - killedAt;
    await start(leader);
    return { value };
  },
};

/** Resolves once all three vote, are healthy, and name one leader. */
export function roles(system: System): Promise<{ leader: System; follower: System }> {
  const servers = [system, ...system.fellows];
  const ask = async (server: System, path: string): Promise<unknown> =>
    JSON.parse((await request(server, 'GET', path)).text);
  return eventually('a healthy cluster', async () => {
    const health = (await ask(system, '/v1/operator/autopilot/health')) as { FailureTolerance: number };
    const named = new Set(await Promise.all(servers.map((server) => ask(server, '/v1/status/leader'))));
    const leader = servers.find(({ serverAddress }) => named.has(serverAddress));
    const follower = servers.find((server) => server !== leader);
    return health.FailureTolerance === (system.name === 'postgres' ? 2 : 1) && named.size === 1
      ? leader && follower && { leader, follower }
      : undefined;
  });
}

async function eventually<T>(what: string, probe: () => Promise<T | undefined>): Promise<T> {
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; await sleep(20)) {
    const value = await probe().catch(() => undefined);
    if (value !== undefined) return value;
  }
  throw new Error(`waited in vain for ${what}`);
}

// Each measures the longest that a small request takes while three servers do something heavy.
import { setTimeout as sleep } from 'node:timers/promises';
import type { System } from '../systems.js';
import { type Sample, type Workload, withLatencies } from '../workload.js';
import { changeCheck, fill as fillCatalog } from './catalog.js';
import { roles } from './cluster.js';
import { put, request } from './http.js';
import { fill as fillKeys } from './kv.js';
import { type Load, repeating, resolving, times, under, watching } from './load.js';

const PROBE_PAUSE_MS = 5;
const INSTANCES_PER_NODE = 25;
const DELETED_KEYS = 200_000;
/** A follower may still be applying the delete when the leader has answered. */
const AFTERMATH_MS = 2000;

const readSmall = (server: System): Promise<unknown> => request(server, 'GET', '/v1/kv/small');

export const stall = ofLargeService(25_000, (leader) =>
  times(10, (caller) => repeating(0, (count) => request(leader, 'GET', filtered(caller, `${Date.now()}-${count}`)))),
);

export const stallByDns = ofLargeService(25_000, (leader) => [
  ...times(10, () => resolving(leader, 0, () => 'web')),
  repeating(200, (count) => changeCheck(leader, 'web:0', count)),
]);

export const stallByWatchers = ofLargeService(50_000, (leader) => [
  ...times(20, (caller) => watching(leader, filtered(caller, 'none'))),
  repeating(200, (count) => changeCheck(leader, 'web:0', count)),
]);

export const renewal = duringDelete(async ({ leader }) => {
  const { ID } = JSON.parse(await put(leader, '/v1/session/create', { TTL: '60s' }));
  return () => request(leader, 'PUT', `/v1/session/renew/${ID}`);
});

export const followerRead = duringDelete(
  async ({ follower }) =>
    () =>
      readSmall(follower),
);

/** The filter keeps one node's instances. */
function filtered(node: number, unique: string): string {
  return `/v1/health/service/web?filter=${encodeURIComponent(`Node.Node == "n${node}" and Service.ID != "${unique}"`)}`;
}

function ofLargeService(instances: number, loadsOf: (leader: System) => Load[]): Workload {
  return {
    unit: 'ms',
    peers: ['consul'],
    mode: 'cluster',
    async prepare(system) {
      const { leader } = await roles(system);
      await put(leader, '/v1/kv/small', '');
      await fillCatalog(
        leader,
        times(INSTANCES_PER_NODE, (n) => `web:${n}`),
        instances / INSTANCES_PER_NODE,
      );
    },
    async measure(system, seconds) {
      const { leader } = await roles(system);
      const sample = await under(loadsOf(leader), () => worstOf(() => readSmall(leader), sleep(seconds * 1000)));
      if ((await roles(system)).leader !== leader) throw new Error(`${system.name} has elected another leader`);
      return sample;
    },
  };
}

function duringDelete(
  probeOf: (servers: { leader: System; follower: System }) => Promise<() => Promise<unknown>>,
): Workload {
  return {
    unit: 'ms',
    peers: ['consul'],
    mode: 'cluster',
    async measure(system) {
      const servers = await roles(system);
      await put(servers.leader, '/v1/kv/small', '');
      await fillKeys(servers.leader, DELETED_KEYS);
      const probe = await probeOf(servers);
      await probe();
      return await worstOf(
        probe,
        request(servers.leader, 'DELETE', '/v1/kv/bench/?recurse').then(() => sleep(AFTERMATH_MS)),
      );
    },
  };
}

async function worstOf(probe: () => Promise<unknown>, until: Promise<unknown>): Promise<Sample> {
  const latencies: number[] = [];
  const timed = async (): Promise<void> => {
    const start = performance.now();
    await probe();
    latencies.push(performance.now() - start);
  };
  await under([repeating(PROBE_PAUSE_MS, timed)], () => until);
  return withLatencies(Math.max(...latencies), latencies);
}

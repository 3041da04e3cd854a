import { setTimeout as sleep } from 'node:timers/promises';
import { type System, startSystem, stopSystem } from '../systems.js';
import { quantile } from '../workload.js';
import { roles } from '../workloads/cluster.js';
import { put } from '../workloads/http.js';
import { FULL, populate } from './population.js';

const PROBE_INTERVAL_MS = 5;
/** Followers take a change after the leader has answered, and are watched for this long more. */
const AFTERMATH_MS = 5000;

const heavyRequests = [
  'GET /v1/kv/bench/?recurse',
  'GET /v1/kv/bench/?keys',
  'GET /v1/health/state/any',
  'GET /v1/snapshot',
  'DELETE /v1/kv/bench/?recurse',
];

/** How long small reads take while one request goes through the whole state, and whether the leader stays. */
export async function stalls(kind: 'single' | 'cluster'): Promise<void> {
  const system = await startSystem('praetor', kind === 'single' ? {} : { mode: 'cluster' });
  const { leader, follower } = kind === 'single' ? { leader: system, follower: undefined } : await roles(system);
  const unpark = await populate(leader, FULL);
  await put(leader, '/v1/kv/small', 1);
  for (const request of heavyRequests) {
    const [method = '', path] = request.split(' ');
    const watching = new AbortController();
    const probes = [probe(leader, '', watching.signal)];
    if (follower) probes.push(probe(follower, '?stale', watching.signal));
    const startedAt = performance.now();
    const response = await fetch(leader.httpUrl + path, { method, headers: { 'Accept-Encoding': 'identity' } });
    let bytes = 0;
    for await (const chunk of response.body ?? []) bytes += chunk.length;
    if (!response.ok) throw new Error(`${request} gave ${response.status}`);
    const took = `${((performance.now() - startedAt) / 1000).toFixed(1)} s, ${(bytes / 1e6).toFixed()} MB`;
    if (follower && method === 'DELETE') await sleep(AFTERMATH_MS);
    watching.abort();
    console.log(
      `  ${request.padEnd(30)}${took.padEnd(18)}small reads: ${(await Promise.all(probes)).join('; follower: ')}`,
    );
    if (follower && (await roles(system)).leader !== leader) throw new Error('the leader has changed');
  }
  unpark();
  await stopSystem(system);
}

async function probe({ httpUrl }: System, query: string, signal: AbortSignal): Promise<string> {
  const times: number[] = [];
  for (; !signal.aborted; await sleep(PROBE_INTERVAL_MS)) {
    const startedAt = performance.now();
    const response = await fetch(`${httpUrl}/v1/kv/small${query}`);
    const text = await response.text();
    if (!response.ok) throw new Error(`a small read gave ${response.status} ${text}`);
    times.push(performance.now() - startedAt);
  }
  return `p50 ${quantile(times, 0.5).toFixed()} ms, worst ${quantile(times, 1).toFixed()} ms`;
}

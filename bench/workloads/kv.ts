import type { System } from '../systems.js';
import { CONCURRENCY, VALUE_BYTES, type Workload } from '../workload.js';
import { put as send, wrk } from './http.js';

const KEYS = 10_000;
const KEYS_PER_TRANSACTION = 50;

export const put: Workload = kvWorkload('PUT');
export const get: Workload = kvWorkload('GET');

export const clientPut: Workload = throughClient(put);
export const clientGet: Workload = throughClient(get);

function throughClient(workload: Workload): Workload {
  return {
    ...workload,
    clients: 1,
    measure: ({ clients }, seconds) => workload.measure(clients[0] as System, seconds),
  };
}

/** Writes the keys bench/0 up to bench/(count - 1). */
export async function fill(system: System, count: number): Promise<void> {
  let next = 0;
  const writer = async (): Promise<void> => {
    while (next < count) {
      const operations = Array.from({ length: Math.min(KEYS_PER_TRANSACTION, count - next) }, () => {
        const Value = btoa(String(next).padEnd(VALUE_BYTES, 'v'));
        return { KV: { Verb: 'set', Key: `bench/${next++}`, Value } };
      });
      await send(system, '/v1/txn', operations);
    }
  };
  await Promise.all(Array.from({ length: 8 }, writer));
}

export function kvWorkload(method: 'GET' | 'PUT', connections = CONCURRENCY): Workload {
  return {
    unit: '/s',
    peers: ['consul'],
    prepare: (system) => fill(system, KEYS),
    measure: (system, seconds) => wrk(system, seconds, [method, KEYS, VALUE_BYTES, Date.now()], connections),
  };
}

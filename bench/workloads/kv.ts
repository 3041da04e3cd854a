import { fileURLToPath } from 'node:url';
import { runTool } from '../process.js';
import type { System } from '../systems.js';
import { CONCURRENCY, type Sample, VALUE_BYTES, type Workload } from '../workload.js';

const KEYS = 10_000;
const KEYS_PER_TRANSACTION = 50;

export const put: Workload = kvWorkload('PUT');
export const get: Workload = kvWorkload('GET');

/** Writes the keys bench/0 up to bench/(count - 1). */
export async function fill({ httpUrl }: System, count: number): Promise<void> {
  let next = 0;
  const writer = async (): Promise<void> => {
    while (next < count) {
      const operations = Array.from({ length: Math.min(KEYS_PER_TRANSACTION, count - next) }, () => {
        const Value = btoa(String(next).padEnd(VALUE_BYTES, 'v'));
        return { KV: { Verb: 'set', Key: `bench/${next++}`, Value } };
      });
      const response = await fetch(`${httpUrl}/v1/txn`, { method: 'PUT', body: JSON.stringify(operations) });
      const text = await response.text();
      if (!response.ok) throw new Error(`filling the store failed: ${response.status} ${text}`);
    }
  };
  await Promise.all(Array.from({ length: 8 }, writer));
}

function kvWorkload(method: 'GET' | 'PUT'): Workload {
  const script = fileURLToPath(new URL('kv.lua', import.meta.url));
  return {
    unit: '/s',
    peers: ['consul'],
    prepare: (system) => fill(system, KEYS),
    async measure({ name, httpUrl }, seconds) {
      const load = ['-t1', `-c${CONCURRENCY}`, `-d${seconds}s`, '--timeout', '10s', '-s', script, httpUrl];
      const output = await runTool('wrk', 'wrk', [
        ...load,
        '--',
        method,
        ...[KEYS, VALUE_BYTES, Date.now()].map(String),
      ]);
      const { errors, ...sample }: Sample & { errors: number } = JSON.parse(/^RESULT (.*)$/m.exec(output)?.[1] ?? '{}');
      if (errors !== 0) throw new Error(`${name} gave error answers:\n${output}`);
      return sample;
    },
  };
}

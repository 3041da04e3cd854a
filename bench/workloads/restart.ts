import type { System } from '../systems.js';
import type { Workload } from '../workload.js';
import { fill } from './kv.js';

const KEYS = 1_000_000;

const withManyKeys = { peers: ['consul'], prepare: (system: System) => fill(system, KEYS) } as const;

/** From the start of the process, after a SIGKILL, until it serves the last key. */
export const restart: Workload = {
  ...withManyKeys,
  unit: 'ms',
  measure: async (system) => ({ value: await timedRestart(system) }),
};

/** Resident memory at that moment. */
export const memory: Workload = {
  ...withManyKeys,
  unit: 'MB',
  async measure(system) {
    await timedRestart(system);
    return { value: system.daemon.residentMb };
  },
};

async function timedRestart({ daemon, httpUrl }: System): Promise<number> {
  await daemon.stop();
  const start = performance.now();
  await daemon.start(async () => (await fetch(`${httpUrl}/v1/kv/bench/${KEYS - 1}`)).ok);
  return performance.now() - start;
}

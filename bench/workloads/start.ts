import { execFileSync } from 'node:child_process';
import { start } from '../systems.js';
import { quantile, type Workload } from '../workload.js';
import { put } from './http.js';

const RUNS = 5;

/** From the start of `agent -dev` until it serves. */
export const devStart: Workload = {
  unit: 'ms',
  peers: ['consul'],
  mode: 'dev',
  async measure(system) {
    await system.daemon.stop();
    const startedAt = performance.now();
    await start(system);
    return { value: performance.now() - startedAt };
  },
};

/** The whole run of `kv get`. */
export const kvGet: Workload = {
  unit: 'ms',
  peers: ['consul'],
  mode: 'dev',
  prepare: async (system) => void (await put(system, '/v1/kv/a', 1)),
  async measure({ executable: [program = '', ...args], httpUrl }) {
    const times = Array.from({ length: RUNS }, () => {
      const startedAt = performance.now();
      execFileSync(program, [...args, 'kv', 'get', `-http-addr=${httpUrl}`, 'a'], { env: {} });
      return performance.now() - startedAt;
    });
    return { value: quantile(times, 0.5) };
  },
};

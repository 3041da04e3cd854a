import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { runTool } from '../process.js';
import type { System } from '../systems.js';
import { CONCURRENCY, type Workload } from '../workload.js';
import { put, request, wrk } from './http.js';
import { times } from './load.js';

export const NODES = 100;
const FILLERS = 16;
const CHANGES_PER_SECOND = 50;
const HEALTH = ['path', '/v1/health/service/web?passing'];
/** With a check each, this fills one of Consul's transactions. */
const INSTANCES_PER_TRANSACTION = 25;

export const health: Workload = {
  unit: '/s',
  peers: ['consul'],
  prepare: (system) => fill(system, ['web']),
  measure: (system, seconds) => wrk(system, seconds, HEALTH),
};

export const healthCold: Workload = {
  ...health,
  prepare: (system) => fill(system, names(500), 20),
  measure: (system, seconds) => wrk(system, seconds, ['filtered', 500, Date.now()]),
};

export const healthChurn: Workload = {
  ...health,
  async measure(system, seconds) {
    const change = async (n: number): Promise<void> => {
      await sleep((n * 1000) / CHANGES_PER_SECOND);
      await changeCheck(system, 'web', n);
    };
    const changes = Array.from({ length: seconds * CHANGES_PER_SECOND }, (_, n) => change(n));
    return (await Promise.all([wrk(system, seconds, HEALTH), ...changes]))[0];
  },
};

export const register: Workload = {
  unit: '/s',
  peers: ['consul'],
  prepare: (system) => fill(system, names(10)),
  measure: (system, seconds) => wrk(system, seconds, ['register', NODES, 10, Date.now()]),
};

export const dns: Workload = {
  ...health,
  async measure({ name, scratch, dnsPort }, seconds) {
    const file = join(scratch, 'queries');
    await writeFile(file, 'web.service.consul A\nweb.service.consul SRV\n');
    const args = ['-s', '127.0.0.1', '-p', dnsPort, '-d', file, '-l', seconds, '-q', CONCURRENCY];
    const output = await runTool('dnsperf', 'dnsperf', args.map(String));
    if (!/Queries lost: +0 /.test(output) || !/Response codes: +NOERROR \d+ \(100\.00%\)$/m.test(output))
      throw new Error(`${name} lost queries, or gave error answers:\n${output}`);
    return { value: Number(/Queries per second: +([\d.]+)/.exec(output)?.[1]) };
  },
};

/** Sets the check of the service's instance on the first node. It passes if `count` is odd. */
export function changeCheck(system: System, service: string, count: number): Promise<string> {
  const Check = { ...checkOf(0, service, count % 2 ? 'passing' : 'critical'), Output: `change ${Date.now()}` };
  return put(system, '/v1/catalog/register', { ...nodeOf(0), Check });
}

export function names(count: number): string[] {
  return Array.from({ length: count }, (_, n) => `s${n}`);
}

/**
 * Gives every node an instance with each ID and a passing check, and waits until no controller is behind. An ID is a
 * service's name, perhaps with a colon and more.
 */
export async function fill(system: System, services: readonly string[], nodes = NODES): Promise<void> {
  const fillNode = async (n: number): Promise<void> => {
    await put(system, '/v1/catalog/register', nodeOf(n));
    for (let start = 0; start < services.length; start += INSTANCES_PER_TRANSACTION) {
      const operations = services.slice(start, start + INSTANCES_PER_TRANSACTION).flatMap((ID) => [
        {
          Service: {
            Verb: 'set',
            Node: nodeOf(n).Node,
            Service: { ID, Service: ID.split(':')[0], Port: 80, Tags: ['v1'] },
          },
        },
        { Check: { Verb: 'set', Check: checkOf(n, ID, 'passing') } },
      ]);
      await put(system, '/v1/txn', operations);
    }
  };
  await Promise.all(
    times(FILLERS, async (first) => {
      for (let n = first; n < nodes; n += FILLERS) await fillNode(n);
    }),
  );
  const isBusy = async (): Promise<boolean> =>
    /queue\.depth","Value":[1-9]/.test((await request(system, 'GET', '/v1/agent/metrics')).text);
  while (system.name === 'praetor' && (await isBusy())) await sleep(200);
}

function nodeOf(n: number): { Node: string; Address: string } {
  return { Node: `n${n}`, Address: `10.0.${Math.floor(n / 256)}.${n % 256}` };
}

function checkOf(n: number, service: string, Status: string): object {
  return { Node: nodeOf(n).Node, CheckID: service, Name: 'up', ServiceID: service, Status };
}

import type { System } from '../systems.js';
import type { Workload } from '../workload.js';

const [MATCHING, BATCH, LISTS] = [10, 1000, 500];
const TYPE = { group: 'kv', groupVersion: 'v1', kind: 'Entry' };
const DATA = { '@type': 'type.googleapis.com/praetor.kv.v1.Entry' };

/** The mean time of a list by label that finds ten among this many. All have the other label of the selector. */
export function labelledAmong(total: number): Workload {
  return {
    unit: 'ms',
    peers: [],
    async prepare(system) {
      for (let start = 0; start < total; start += BATCH) {
        const operations = Array.from({ length: BATCH }, (_, offset) => {
          const n = start + offset;
          const labels = { team: 'shop', tier: n % (total / MATCHING) === 0 ? 'gold' : 'plain' };
          return { write: { resource: { id: { type: TYPE, name: `labelled/${n}` }, labels, data: DATA } } };
        });
        await call(system, 'Transact', { operations });
      }
    },
    async measure(system) {
      const start = performance.now();
      for (let n = 0; n < LISTS; n++) {
        const { resources } = await call(system, 'List', { type: TYPE, labelSelector: 'team=shop,tier=gold' });
        if (resources?.length !== MATCHING) throw new Error(`${system.name} listed ${resources?.length} resources`);
      }
      return { value: (performance.now() - start) / LISTS };
    },
  };
}

async function call({ httpUrl }: System, method: string, request: object): Promise<{ resources?: unknown[] }> {
  const response = await fetch(`${httpUrl}/hashicorp.consul.resource.ResourceService/${method}`, {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify(request),
  });
  if (!response.ok) throw new Error(await response.text());
  return (await response.json()) as { resources?: unknown[] };
}

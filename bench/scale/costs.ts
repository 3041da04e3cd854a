import { type System, startSystem, stopSystem } from '../systems.js';
import { quantile, VALUE_BYTES } from '../workload.js';
import { NODES } from '../workloads/catalog.js';
import { wrk } from '../workloads/http.js';
import { FULL, populate, type Size, TENTH } from './population.js';

const ROUNDS = 3;
const SECONDS = 4;

/** Each is spread over all that the system holds. */
const operations: Record<string, (size: Size) => (string | number)[]> = {
  put: ({ keys }) => ['PUT', keys, VALUE_BYTES, Date.now()],
  get: ({ keys }) => ['GET', keys],
  register: ({ instances }) => ['register', NODES, instances / NODES, Date.now()],
  'look-up': ({ instances }) => ['uncached', instances / NODES, Date.now()],
};

/** What an operation costs at the full size, against what it costs at a tenth of that. */
export async function costs(): Promise<void> {
  const [small, large] = [await startSystem('praetor'), await startSystem('praetor')];
  const unpark = [await populate(small, TENTH), await populate(large, FULL)];
  console.log(`  resident: ${small.daemon.residentMb.toFixed()} MB and ${large.daemon.residentMb.toFixed()} MB`);
  for (const [name, argsFor] of Object.entries(operations)) {
    const rate = async (system: System, size: Size): Promise<number> =>
      (await wrk(system, SECONDS, argsFor(size))).value;
    const pairs: [small: number, large: number][] = [];
    for (let round = 0; round <= ROUNDS; round++) pairs.push([await rate(small, TENTH), await rate(large, FULL)]);
    // The first round is the warm-up.
    const median = (pick: (pair: [number, number]) => number): number => quantile(pairs.slice(1).map(pick), 0.5);
    const rates = `${median(([rate]) => rate).toFixed()}/s and ${median(([, rate]) => rate).toFixed()}/s`;
    console.log(`  ${name.padEnd(10)}${rates}: it costs ${median(([a, b]) => a / b).toFixed(2)}x as much`);
  }
  for (const stop of unpark) stop();
  await Promise.all([small, large].map(stopSystem));
}

import { type System, startSystem, stopSystem } from '../systems.js';
import { quantile, VALUE_BYTES } from '../workload.js';
import { NODES } from '../workloads/catalog.js';
import { wrk } from '../workloads/http.js';
import { FULL, populate, type Size, TENTH } from './population.js';

const ROUNDS = 3;
const SECONDS = 4;

/** The arguments of wrk's script. Its requests are spread over all that the system holds. */
type Operation = (size: Size) => (string | number)[];

const lookUp: Operation = ({ instances }) => ['uncached', instances / NODES, Date.now()];

const operations: Record<string, Operation> = {
  put: ({ keys }) => ['PUT', keys, VALUE_BYTES, Date.now()],
  get: ({ keys }) => ['GET', keys],
  register: ({ instances }) => ['register', NODES, instances / NODES, Date.now()],
  'look-up': lookUp,
};

/** What an operation costs at the full size, against what it costs at a tenth of that. */
export function costs(): Promise<void> {
  return compare(TENTH, FULL, operations);
}

/** What a look-up costs among 100,000 instances, against among 1,000. */
export function lookUps(): Promise<void> {
  const among = (instances: number): Size => ({ keys: 0, instances, parked: 0 });
  return compare(among(1000), among(100_000), { 'look-up': lookUp });
}

async function compare(less: Size, more: Size, compared: Record<string, Operation>): Promise<void> {
  const [small, large] = [await startSystem('praetor'), await startSystem('praetor')];
  const unpark = [await populate(small, less), await populate(large, more)];
  console.log(`  resident: ${small.daemon.residentMb.toFixed()} MB and ${large.daemon.residentMb.toFixed()} MB`);
  for (const [name, argsFor] of Object.entries(compared)) {
    const rate = async (system: System, size: Size): Promise<number> =>
      (await wrk(system, SECONDS, argsFor(size))).value;
    const pairs: [small: number, large: number][] = [];
    for (let round = 0; round <= ROUNDS; round++) pairs.push([await rate(small, less), await rate(large, more)]);
    // The first round is the warm-up.
    const median = (pick: (pair: [number, number]) => number): number => quantile(pairs.slice(1).map(pick), 0.5);
    const rates = `${median(([rate]) => rate).toFixed()}/s and ${median(([, rate]) => rate).toFixed()}/s`;
    console.log(`  ${name.padEnd(10)}${rates}: it costs ${median(([a, b]) => a / b).toFixed(2)}x as much`);
  }
  for (const stop of unpark) stop();
  await Promise.all([small, large].map(stopSystem));
}

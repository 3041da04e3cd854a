// npm run bench -- [--rounds N] [--seconds N] [--baseline DIR] [workload…]. docs/performance.md describes the method.
import { spawnSync } from 'node:child_process';
import { parseArgs } from 'node:util';
import { missing, type System, type SystemName, startSystem, stopSystem } from './systems.js';
import { quantile, type Sample, type Workload } from './workload.js';
import { underAcls } from './workloads/acl.js';
import { dns, health, healthChurn, healthCold, register } from './workloads/catalog.js';
import { failover, get3, idle, overwrite3, put3, put3Serially } from './workloads/cluster.js';
import { fanout } from './workloads/fanout.js';
import { fleet } from './workloads/fleet.js';
import { grpcRead, grpcWrite } from './workloads/grpc.js';
import { kubernetesChange, kubernetesSync } from './workloads/kubernetes.js';
import { clientGet, clientPut, get, put } from './workloads/kv.js';
import { labelledAmong } from './workloads/labels.js';
import { memory, restart } from './workloads/restart.js';
import { followerRead, renewal, stall, stallByDns, stallByWatchers } from './workloads/stalls.js';
import { devStart, kvGet } from './workloads/start.js';

const workloads: Record<string, Workload> = {
  fleet,
  put,
  get,
  'client-get': clientGet,
  'client-put': clientPut,
  health,
  'health-cold': healthCold,
  'health-churn': healthChurn,
  register,
  dns,
  'get-acl': underAcls(get),
  'health-acl': underAcls(health),
  'churn-acl': underAcls(healthChurn),
  fanout,
  'grpc-read': grpcRead,
  'grpc-write': grpcWrite,
  'label-1k': labelledAmong(1000),
  'label-100k': labelledAmong(100_000),
  memory,
  restart,
  put3,
  'put3-1': put3Serially,
  get3,
  overwrite3,
  failover,
  stall,
  'stall-dns': stallByDns,
  'stall-watch': stallByWatchers,
  renewal,
  'follower-read': followerRead,
  idle,
  'dev-start': devStart,
  'kv-get': kvGet,
  'k8s-sync': kubernetesSync,
  'k8s-change': kubernetesChange,
};

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '5' },
    baseline: { type: 'string' },
  },
});
const [rounds, seconds] = [Number(options.rounds), Number(options.seconds)];
if (![rounds, seconds].every((n) => Number.isInteger(n) && n > 0 && n <= 100))
  throw new Error('--rounds and --seconds go from 1 to 100');

const chosen = (positionals.length > 0 ? positionals : Object.keys(workloads)).map((name) => {
  const workload = workloads[name];
  if (!workload) throw new Error(`there is no workload "${name}": choose from ${Object.keys(workloads).join(', ')}`);
  return { name, workload };
});
for (const { name, workload } of chosen) await run(name, workload);

async function run(name: string, workload: Workload): Promise<void> {
  console.log(name);
  const { needs } = workload;
  if (needs && spawnSync(needs, ['--version']).error) return console.log(`  it is left out: ${needs} is not on PATH`);
  const samples = new Map<System, Sample[]>();
  const labels = new Map<System, string>();
  try {
    for (const { label, name, checkout } of contendersOf(workload)) {
      const reason = missing(name);
      if (reason) {
        console.log(`  ${label} is left out: ${reason}`);
        continue;
      }
      const system = await startSystem(name, workload, checkout);
      samples.set(system, []);
      labels.set(system, label);
    }
    for (const system of samples.keys()) {
      await workload.prepare?.(system);
      await workload.measure(system, Math.min(seconds, 3));
    }
    // The machine's speed drifts, so the systems take turns, and each round is compared within itself.
    for (let round = 0; round < rounds; round++) {
      for (const [system, taken] of round % 2 ? [...samples].reverse() : samples)
        taken.push(await workload.measure(system, seconds));
    }
  } finally {
    await Promise.all([...[...samples.keys()].map(stopSystem), workload.finish?.()]);
  }
  const [ours = []] = samples.values();
  for (const [system, taken] of samples)
    console.log(`  ${labels.get(system)?.padEnd(9)}${summary(workload, taken, ours)}`);
}

/** This build comes first. With --baseline, the other build takes the place of the workload's peers. */
function contendersOf({ peers }: Workload): { label: string; name: SystemName; checkout?: string }[] {
  if (options.baseline === undefined) return (['praetor', ...peers] as const).map((name) => ({ label: name, name }));
  const name = peers.includes('guarded') ? 'guarded' : 'praetor';
  return [
    { label: name, name },
    { label: 'baseline', name, checkout: options.baseline },
  ];
}

function summary({ unit }: Workload, taken: readonly Sample[], ours: readonly Sample[]): string {
  const median = (pick: (sample: Sample, round: number) => number | undefined): number =>
    quantile(
      taken.map((sample, round) => pick(sample, round) ?? Number.NaN),
      0.5,
    );
  const parts = [
    `${median(({ value }) => value)
      .toLocaleString('en', { maximumFractionDigits: median(({ value }) => value) < 10 ? 2 : 0 })
      .padStart(8)} ${unit}`,
  ];
  if (taken[0]?.p50Ms !== undefined) {
    parts.push(
      `p50 ${median(({ p50Ms }) => p50Ms).toFixed(1)} ms`,
      `p99 ${median(({ p99Ms }) => p99Ms).toFixed(1)} ms`,
    );
  }
  if (taken !== ours) {
    const ratio = median(
      ({ value }, round) => ((ours[round]?.value ?? Number.NaN) / value) ** (unit === '/s' ? 1 : -1),
    );
    parts.push(`praetor is ${ratio.toFixed(2)}x as good`);
  }
  return parts.join('   ');
}

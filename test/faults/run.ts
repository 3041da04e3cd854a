// npm run test:faults -- [--faults N] [--seed S] [--loopback]. docs/clusters.md describes the method.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { TestCluster } from '../support/cluster.js';
import { seeded } from '../support/random.js';
import { check } from './checker.js';
import { Clients } from './clients.js';
import { membershipFaults, networkFaults, processFaults } from './faults.js';
import { checkLocks, Lockers } from './locks.js';
import { ISOLATE, Network, SUBNET } from './network.js';

const { values: options } = parseArgs({
  options: {
    faults: { type: 'string', default: '208' },
    seed: { type: 'string', default: String(Date.now()) },
    loopback: { type: 'boolean' },
    isolated: { type: 'boolean' },
  },
});
if (!/^[1-9]\d{0,3}$/.test(options.faults)) throw new Error('--faults goes from 1 to 9999');
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

if (options.loopback || options.isolated) process.exit(await run());
const again = [process.execPath, ...process.execArgv, ...process.argv.slice(1), '--isolated'];
const { status, error } = spawnSync(ISOLATE[0], [...ISOLATE.slice(1), ...again], { stdio: 'inherit' });
if (error) throw error;
process.exit(status ?? 1);

async function run() {
  const network = options.loopback ? undefined : new Network();
  const cluster = new TestCluster(undefined, ['-bootstrap-expect=3', '-hcl', 'session_ttl_min = "1s"']);
  if (network) cluster.subnet = SUBNET;
  for (let n = 0; n < 4; n++) {
    const server = cluster.add();
    network?.attach(server);
  }
  await Promise.all(cluster.servers.slice(0, 3).map((server) => server.start()));
  await cluster.settled();

  const clients = new Clients(cluster, seeded(`${options.seed} clients`));
  const lockers = new Lockers(cluster, seeded(`${options.seed} lockers`));
  const struck = [];
  const history = await strike(cluster, network, clients, struck).then(
    () => lockers.stop().then(() => clients.finish()),
    (failure) => ({ failure }),
  );
  await Promise.all([clients.stop(), lockers.stop()]);
  await cluster.stop();
  const violations = history.failure ? [['the cluster did not recover', history.failure.stack]] : check(history);
  violations.push(...checkLocks(lockers.holds).slice(0, 20));
  violations.push(...clients.surprises.slice(0, 20).map((surprise) => ['an unexpected answer', surprise]));
  console.log(
    JSON.stringify({ seed: options.seed, ...tally(clients, struck), lockHolds: lockers.holds.length, violations }),
  );
  if (violations.length === 0) return 0;
  const kept = mkdtempSync(join(tmpdir(), 'praetor-faults-'));
  writeFileSync(join(kept, 'history.json'), JSON.stringify({ struck, ...history, holds: lockers.holds }));
  for (const { name, log } of cluster.servers) writeFileSync(join(kept, `${name}.log`), log);
  console.error(`The history and the logs are in ${kept}.`);
  return 1;
}

/** Every kind of fault comes once before any comes again. After each, every server must take a write. */
async function strike(cluster, network, clients, struck) {
  const random = seeded(options.seed);
  const faults = Object.entries({ ...processFaults, ...membershipFaults, ...(network && networkFaults) });
  const deck = [];
  while (struck.length < Number(options.faults)) {
    if (deck.length === 0) deck.push(...faults);
    const [[name, fault]] = deck.splice(Math.floor(random() * deck.length), 1);
    const { leader, followers } = await cluster.settled();
    const target = random() < 0.6 ? leader : random.pick(followers);
    const others = cluster.running.filter((server) => server !== target);
    // Some end before an election, and some well after.
    const holdMs = 300 + random() * 3700;
    const record = { name, target: target.name, leader: leader.name, start: performance.now() };
    struck.push(record);
    await fault({ cluster, network, leader, followers, target, others, hold: () => sleep(holdMs) });
    const healedAt = performance.now();
    await Promise.all(cluster.running.map((server) => clients.writeThrough(server)));
    record.recoveryMs = Math.round(performance.now() - healedAt);
    console.error(
      `${new Date().toISOString()} ${struck.length}. ${name} (${target.name}; ${leader.name} led): recovered in ${record.recoveryMs} ms`,
    );
  }
}

function tally({ operations, watches, resumptions }, struck) {
  const count = (holds) => operations.filter(holds).length;
  const recoveries = struck.map(({ recoveryMs }) => recoveryMs).sort((a, b) => a - b);
  return {
    faults: struck.length,
    kindsOfFault: new Set(struck.map(({ name }) => name)).size,
    seconds: Math.round(performance.now() / 1000),
    ...Object.fromEntries(
      ['done', 'refused', 'unknown'].map((kind) => [kind, count(({ outcome }) => outcome === kind)]),
    ),
    consistentReads: count(({ seen, weak }) => seen && !weak),
    weakReads: count(({ weak }) => weak),
    watchSteps: watches.reduce((sum, { steps }) => sum + steps.length, 0),
    resumptions,
    abandonedWatches: watches.filter(({ abandoned }) => abandoned).length,
    recoveryMs: { median: recoveries[recoveries.length >> 1], worst: recoveries.at(-1) },
  };
}

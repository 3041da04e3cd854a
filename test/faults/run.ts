// npm run test:faults -- [--etcd managed|external | --postgres] [--etcd-binary PATH] [--faults N] [--seed S] [--only TEXT]
// [--loopback]. docs/fault-testing.md describes the method.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { findEtcd } from '../../internal/cluster/etcd-binary.js';
import { seeded } from '../support/random.js';
import { check } from './checker.js';
import { Clients } from './clients.js';
import { Delays } from './delays.js';
import { faultsFor, restart } from './faults.js';
import { checkLocks, Lockers } from './locks.js';
import { ISOLATE } from './network.js';
import { tally } from './report.js';
import { schedule } from './schedule.js';
import { SERVERS, startTestbed } from './testbed.js';

/**
 * A longer run is split into trials, each on a new cluster. The checker needs keys that are never deleted, so the state
 * grows throughout a trial, and a server must still load it within the shortened history.
 */
const FAULTS_PER_TRIAL = 100;

const { values: options } = parseArgs({
  options: {
    etcd: { type: 'string', default: 'managed' },
    'etcd-binary': { type: 'string', default: 'etcd' },
    faults: { type: 'string', default: '200' },
    seed: { type: 'string', default: String(Date.now()) },
    only: { type: 'string' },
    postgres: { type: 'boolean' },
    loopback: { type: 'boolean' },
    // Given by this script to the process that it starts for a trial, in that trial's namespaces.
    trial: { type: 'string' },
  },
});
if (!/^[1-9]\d{0,3}$/.test(options.faults)) throw new Error('--faults goes from 1 to 9999');
if (!['managed', 'external'].includes(options.etcd)) throw new Error('--etcd is "managed" or "external"');
if (options.postgres && options.etcd !== 'managed') throw new Error('--postgres cannot be combined with --etcd');
const setup = {
  isExternal: options.etcd === 'external',
  isPostgres: options.postgres,
  onLoopback: options.loopback,
  etcdBinary: options.postgres ? undefined : findEtcd(options['etcd-binary']),
};
const kinds = faultsFor(setup);
if (!Object.keys(kinds.faults).some(isWanted))
  throw new Error(`--only must be part of one of: ${Object.keys(kinds.faults).join('; ')}`);
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

if (options.trial) process.exit(await run(Number(options.trial)));
for (let trial = 1; trial <= Math.ceil(Number(options.faults) / FAULTS_PER_TRIAL); trial++) {
  const again = [process.execPath, ...process.execArgv, ...process.argv.slice(1), `--trial=${trial}`];
  const [program, ...args] = options.loopback ? again : [...ISOLATE, ...again];
  const { status, error } = spawnSync(program, args, { stdio: 'inherit' });
  if (error) throw error;
  if (status !== 0) process.exit(status ?? 1);
}

function isWanted(name) {
  return name.includes(options.only ?? '');
}

/** This trial's part of the run's schedule, with each fault's number in the run. */
function faultsOf(trial) {
  const last = Math.min(trial * FAULTS_PER_TRIAL, Number(options.faults));
  const faults = [];
  for (const fault of schedule(kinds, seeded(options.seed))) {
    if (faults.length === last) break;
    if (isWanted(fault.name)) faults.push({ ...fault, number: faults.length + 1 });
  }
  return faults.slice((trial - 1) * FAULTS_PER_TRIAL);
}

async function run(trial) {
  const randomFor = (what) => seeded(`${options.seed} ${trial} ${what}`);
  const testbed = await startTestbed({ ...setup, delays: new Delays(randomFor('delays')) });
  const { cluster, store, delays } = testbed;
  const clients = new Clients(cluster, randomFor('clients'));
  const lockers = new Lockers(cluster, randomFor('lockers'));
  const struck = [];
  const violations = [];
  const finals = [];
  try {
    await strike(testbed, clients, faultsOf(trial), randomFor('targets'), struck);
    await delays.releaseAll();
    await lockers.stop();
    await cluster.settled();
    finals.push(...(await clients.finish()));
    // A server answers from memory. Damage to what the store holds shows only once the servers have loaded that.
    await restart(cluster.running, 'SIGKILL');
    finals.push(...(await clients.readFinalStates()));
  } catch (failure) {
    violations.push(['the cluster did not recover', failure.stack]);
  }
  await Promise.all([clients.stop(), lockers.stop()]);
  await Promise.all([cluster.stop(), store?.stop()]);

  const history = { operations: clients.operations, watches: clients.watches, finals };
  if (finals.length > 0) violations.push(...check(history));
  violations.push(...checkLocks(lockers.holds).slice(0, 20));
  violations.push(...clients.surprises.slice(0, 20).map((surprise) => ['an unexpected answer', surprise]));
  // No fault here loses a commit, so a server that says otherwise has raised a false alarm.
  for (const { name, log } of cluster.servers)
    if (log.includes('has gone back in time')) violations.push(['the store seemed to go back', name]);
  const figures = {
    ...tally(clients, struck, delays.records),
    lockHolds: lockers.holds.length,
    lostReplies: store?.lostReplies,
  };
  console.log(
    JSON.stringify({
      seed: options.seed,
      store: options.postgres ? 'PostgreSQL' : `${options.etcd} etcd`,
      trial,
      ...figures,
      violations,
    }),
  );
  if (violations.length === 0) return 0;
  const kept = mkdtempSync(join(tmpdir(), 'praetor-faults-'));
  const evidence = { timeOrigin: performance.timeOrigin, struck, delayed: delays.records, holds: lockers.holds };
  writeFileSync(join(kept, 'history.json'), JSON.stringify({ ...evidence, ...history }));
  for (const { name, log } of [...cluster.servers, ...(store?.members ?? [])])
    writeFileSync(join(kept, `${name}.log`), log);
  console.error(`The history and the logs are in ${kept}.`);
  return 1;
}

/** After each fault, every server must be running and take a write. */
async function strike(testbed, clients, faults, random, struck) {
  const { cluster } = testbed;
  for (const { number, name, holdMs, isLong } of faults) {
    const targets = await chooseTargets(testbed, random, isLong);
    const { target, leader, member } = targets;
    const record = { name, isLong, target: target.name, leader: leader.name, member: member?.name };
    struck.push(Object.assign(record, { start: performance.now() }));
    await kinds.faults[name]({ ...testbed, ...targets, clients, random, hold: () => sleep(holdMs) });
    const healedAt = performance.now();
    await Promise.all(cluster.running.map((server) => clients.writeThrough(server)));
    if (cluster.running.length !== SERVERS) throw new Error('a server has ended by itself');
    record.recoveryMs = Math.round(performance.now() - healedAt);
    const what = `${name}${isLong ? ', for long' : ''} (${target.name}${member ? `, ${member.name}` : ''}; ${leader.name} led)`;
    console.error(`${new Date().toISOString()} ${number}. ${what}: recovered in ${record.recoveryMs} ms`);
  }
}

/** Long faults are few, so they are spent on leaders above all. */
async function chooseTargets({ cluster, store }, random, isLong) {
  const choose = (first, all) => {
    const other = random.pick(all.filter((each) => each !== first));
    const chosen = random() < (isLong ? 0.8 : 0.6) ? first : other;
    return [chosen, all.filter((each) => each !== chosen)];
  };
  // A server with a new disk relays writes at once, and its former ID is still a voter at the same address. A fault of
  // another server would then cost the quorum for good.
  await cluster.running[0].until('/v1/operator/raft/configuration', ({ Servers }) =>
    cluster.running.every(({ id }) => Servers.some(({ ID, Voter }) => ID === id && Voter)),
  );
  const { leader, followers } = await cluster.settled();
  const [target, others] = choose(leader, cluster.running);
  const [member, peers] = store ? choose(await store.leader(), store.members) : [];
  return { leader, followers, target, others, member, peers };
}

import { execFileSync } from 'node:child_process';
import { Resolver } from 'node:dns/promises';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { type System, startSystem, stopSystem } from '../systems.js';
import { roles } from '../workloads/cluster.js';
import { put } from '../workloads/http.js';
import { populate, TENTH } from './population.js';

const CLIENTS_PER_CHORE = 2;
const PAUSE_MS = 10;
/** Enough to fill the history of watches and the tombstones within minutes: until then they look like a leak. */
const PARTS = Array.from({ length: 20 }, (_, n) => String(n));
const HEAP_SAMPLES_PER_MINUTE = 30;

/** Each undoes what it did, under a name that is never used again, so whatever grows is a leak. */
const chores: Record<string, (server: System, name: string) => Promise<unknown>> = {
  async keys(server, name) {
    const writes = PARTS.map((part) => ({ KV: { Verb: 'set', Key: `churn/${name}/${part}`, Value: btoa(name) } }));
    await put(server, '/v1/txn', writes);
    await call(server, 'GET', `/v1/kv/churn/${name}/?recurse`);
    await call(server, 'DELETE', `/v1/kv/churn/${name}/?recurse`);
  },
  overwrites: (server, name) => put(server, `/v1/kv/bench/${Math.floor(Math.random() * TENTH.keys)}`, name.padEnd(254)),
  async instances(server, name) {
    const Check = { CheckID: 'up', Name: 'up', ServiceID: name, Status: 'passing' };
    await put(server, '/v1/catalog/register', { Node: name, Address: '10.1.0.1', Service: { Service: name }, Check });
    const more = PARTS.flatMap((ID) => [
      { Service: { Verb: 'set', Node: name, Service: { ID, Service: name } } },
      { Check: { Verb: 'set', Check: { ...Check, Node: name, CheckID: ID, ServiceID: ID } } },
    ]);
    await put(server, '/v1/txn', more);
    await call(server, 'GET', `/v1/health/service/${name}?passing`);
    const resolver = new Resolver();
    resolver.setServers([`127.0.0.1:${server.dnsPort}`]);
    await resolver.resolveSrv('s0.service.consul');
    await put(server, '/v1/catalog/deregister', { Node: name });
  },
  async locks(server, name) {
    const { ID } = JSON.parse(await put(server, '/v1/session/create', { TTL: '30s', Behavior: 'delete' }));
    await put(server, `/v1/kv/locks/${name}?acquire=${ID}`, 1);
    await put(server, `/v1/session/destroy/${ID}`, {});
  },
  async waits(server, name) {
    const path = `/v1/kv/waits/${name}?index=${2 ** 40}`;
    const abandoned = fetch(server.httpUrl + path, { signal: AbortSignal.timeout(30) }).catch(() => {});
    await Promise.all([abandoned, (await fetch(`${server.httpUrl}${path}&wait=20ms`)).text()]);
  },
  events: (server, name) => put(server, '/v1/event/fire/soak', name).then(() => sleep(200)),
};

/** A mixed load on three servers. Each minute it prints what they hold, the leader first. */
export async function soak(minutes: number): Promise<void> {
  const system = await startSystem('praetor', { mode: 'cluster' });
  const { leader } = await roles(system);
  const servers = [leader, ...[system, ...system.fellows].filter((server) => server !== leader)];
  const unpark = await populate(leader, TENTH);
  let [done, isOver] = [0, false];
  const clients = Object.entries(chores).flatMap(([kind, chore]) =>
    Array.from({ length: CLIENTS_PER_CHORE }, async (_, client) => {
      for (let n = 0; !isOver; n++, done++, await sleep(PAUSE_MS))
        await chore(servers[n % servers.length] ?? leader, `${kind}-${client}-${n}`);
    }),
  );
  console.log('  minute\tchores\tleast heap MB\tresident MB\tof which etcd\thandles\tdisk MB');
  for (let minute = 1; minute <= minutes; minute++) {
    const watching = Promise.all(servers.map(leastHeapMbOf));
    await Promise.race([watching, ...clients]);
    const others = [
      ({ daemon }: System) => daemon.residentMb,
      ({ daemon }: System) => daemon.childrenResidentMb,
      handlesOf,
      diskMbOf,
    ].map((of) => servers.map(of));
    const columns = [await watching, ...others].map((figures) => figures.map((each) => each.toFixed()).join(' '));
    console.log(`  ${[minute, done, ...columns].join('\t')}`);
  }
  isOver = true;
  await Promise.all(clients);
  unpark();
  await stopSystem(system);
}

async function call({ httpUrl }: System, method: string, path: string): Promise<string> {
  const response = await fetch(httpUrl + path, { method });
  const text = await response.text();
  if (!response.ok) throw new Error(`${method} ${path} gave ${response.status} ${text}`);
  return text;
}

/** Takes a minute. The least figure is the one with the least garbage in it. */
async function leastHeapMbOf(server: System): Promise<number> {
  let least = Number.POSITIVE_INFINITY;
  for (let n = 0; n < HEAP_SAMPLES_PER_MINUTE; n++) {
    const [, metrics] = await Promise.all([
      sleep(60_000 / HEAP_SAMPLES_PER_MINUTE),
      call(server, 'GET', '/v1/agent/metrics'),
    ]);
    least = Math.min(least, Number(/runtime\.alloc_bytes","Value":(\d+)/.exec(metrics)?.[1]));
  }
  return least / 2 ** 20;
}

function handlesOf({ daemon }: System): number {
  return readdirSync(`/proc/${daemon.pid}/fd`).length;
}

function diskMbOf({ scratch }: System): number {
  return Number.parseInt(execFileSync('du', ['-sm', scratch], { encoding: 'utf8' }), 10);
}

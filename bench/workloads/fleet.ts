// Applications that talk to their client agents, each with a token of its own, in a cluster that has other work too.
import type { System } from '../systems.js';
import { CONCURRENCY, VALUE_BYTES, type Workload } from '../workload.js';
import { changeCheck, fill, names } from './catalog.js';
import { roles } from './cluster.js';
import { put, request, wrk } from './http.js';
import { type Load, repeating, resolving, times, under, watching } from './load.js';

const SERVICES = 500;
const NODES = 10;
const CLIENTS = 4;
const [WATCHERS_PER_CLIENT, LOCKS_PER_CLIENT] = [50, 5];

const anyService = (): string => `s${Math.floor(Math.random() * SERVICES)}`;

export const fleet: Workload = {
  unit: '/s',
  peers: ['consul'],
  mode: 'cluster',
  clients: CLIENTS,
  isSecure: true,
  async prepare(system) {
    const { leader } = await roles(system);
    await fill(leader, names(SERVICES), NODES);
    for (const [n, Name] of names(SERVICES).entries()) {
      const Rules = `key_prefix "${Name}/" { policy = "write" } service_prefix "" { policy = "read" } node_prefix "" { policy = "read" }`;
      await put(leader, '/v1/acl/policy', { Name, Rules });
      // requests.lua makes the same secrets.
      const SecretID = `00000000-0000-4000-8000-${String(n).padStart(12, '0')}`;
      await put(leader, '/v1/acl/token', { SecretID, Policies: [{ Name }] });
      await put(leader, `/v1/kv/${Name}/config`, 'v'.repeat(VALUE_BYTES));
    }
  },
  async measure(system, seconds) {
    const background = (await Promise.all(system.clients.map(backgroundOf))).flat();
    const applications = (client: System) =>
      wrk({ ...client, token: '' }, seconds, ['fleet', SERVICES, VALUE_BYTES, Date.now()], CONCURRENCY / CLIENTS);
    const samples = await under(background, () => Promise.all(system.clients.map(applications)));
    return {
      value: samples.reduce((sum, { value }) => sum + value, 0),
      p50Ms: Math.max(...samples.map(({ p50Ms = 0 }) => p50Ms)),
      p99Ms: Math.max(...samples.map(({ p99Ms = 0 }) => p99Ms)),
    };
  },
};

async function backgroundOf(client: System): Promise<Load[]> {
  const holding = async (): Promise<Load> => {
    const { ID } = JSON.parse(await put(client, '/v1/session/create', { TTL: '15s' }));
    await put(client, `/v1/kv/locks/${ID}?acquire=${ID}`, '');
    return repeating(1000, () => request(client, 'PUT', `/v1/session/renew/${ID}`));
  };
  return [
    ...times(WATCHERS_PER_CLIENT, () => watching(client, `/v1/health/service/${anyService()}?passing`)),
    ...(await Promise.all(times(LOCKS_PER_CLIENT, holding))),
    resolving(client, 20, anyService),
    repeating(200, (count) => changeCheck(client, anyService(), count)),
  ];
}

import { connect, createServer } from 'node:net';
import t from 'tap';
import { Backup, BackupRun, scheduler } from '../../examples/backups/backups.js';
import { defineController, KvEntry, runControllers } from '../../sdk/index.js';
import { FakeClock, waitFor, waitForCondition } from '../../sdk/testing.js';
import { launch } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { listening, must } from '../support/discovery.js';
import { inRepository } from '../support/repository.js';
import { latch, serverFor } from '../support/server.js';
import { streamFor } from '../support/streams.js';

const log = { debug() {}, info() {}, warn() {}, error() {}, child: () => log };
const serverWithTypes = (t) => serverFor(t, { modules: [{ types: [Backup, BackupRun] }], ports: { grpc: 0 } });
const backup = (name, database = 'orders') => ({ name, data: { database } });

async function replicaFor(t, addresses, controller, more = {}) {
  const running = await runControllers({ controllers: [controller], addresses, log, ...more });
  t.teardown(() => running.stop());
  return running;
}

t.test('the embedded controller runs unchanged, and hands over when it stops', async (t) => {
  const { client, http, addresses } = await serverWithTypes(t);
  const clock = new FakeClock();
  const first = await replicaFor(t, addresses.grpc, scheduler, { clock, leaseMs: 60_000 });
  await client.write(Backup, backup('a'));
  await waitForCondition(client, Backup, 'a', 'Scheduled');
  await waitFor(async () => {
    clock.advance(3_600_000);
    return (await client.list(BackupRun)).length > 1;
  });
  await replicaFor(t, addresses.grpc, scheduler, { leaseMs: 1000 });
  await first.stop();
  await client.write(Backup, backup('b'));
  await waitForCondition(client, Backup, 'b', 'Scheduled');
  const report = async () => (await http.get('/v1/operator/controllers')).json.find(({ Holder }) => Holder);
  await waitFor(async () => (await report()).Reconciles >= 2);
  t.match(await report(), { Name: scheduler.name, Type: 'ops.v1.Backup' });

  const bare = await serverFor(t, { ports: { grpc: 0 } });
  await t.rejects(replicaFor(t, bare.addresses.grpc, scheduler), /ops.v1.Backup.*not registered/);
});

t.test('reads come from a cache, and a broken watch resumes where it was', async (t) => {
  const { client, addresses } = await serverWithTypes(t);
  const line = { sockets: new Set(), received: 0 };
  const proxy = createServer((near) => {
    const far = connect(addresses.grpc[0].split(':')[1], '127.0.0.1').on('error', () => {});
    far.on('data', ({ length }) => (line.received += length));
    line.sockets.add(near.on('close', () => far.destroy()));
    near.pipe(far).pipe(near);
  });
  for (let number = 0; number < 20; number++) await client.write(Backup, backup(`b${number}`, 'x'.repeat(10_000)));
  const counts = new Map();
  const counter = defineController({
    name: 'ops/counter',
    for: Backup,
    async reconcile({ resource: { id, data }, client }) {
      if (data.database === 'unread') await client.write(Backup, { ...id, data: { database: 'read' } });
      const all = await client.list(Backup, { namespace: 'default' });
      counts.set(id.name, [all.length, all.some(({ data }) => data.database === 'unread')]);
    },
  });
  await replicaFor(t, [`127.0.0.1:${await listening(t, proxy)}`], counter);
  await waitFor(() => counts.size === 20);
  t.ok(line.received < 300_000, 'twenty lists fetched the type once');
  line.received = 0;
  for (const socket of line.sockets) socket.destroy();
  await client.write(Backup, backup('late'));
  await waitFor(() => counts.get('late')?.[0] === 21);
  t.ok(line.received < 50_000, 'and the new watch did not fetch it again');
  await client.write(Backup, backup('own', 'unread'));
  t.same(await waitFor(() => counts.get('own')), [22, false], 'it reads its own write');
});

t.test('the server refuses each kind of write from a replica whose lease has gone', async (t) => {
  const { client, http, addresses } = await serverWithTypes(t);
  const [entered, held] = [latch(), latch()];
  t.teardown(held.open);
  const reconcile = (context) => {
    entered.open(context);
    return held.opened;
  };
  await replicaFor(t, addresses.grpc, defineController({ name: 'ops/slow', for: Backup, reconcile }), {
    leaseMs: 600_000,
  });
  await client.write(Backup, backup('a'));
  const { client: fenced, setStatus } = await entered.opened;
  await fenced.write(KvEntry, { name: 'k', data: {} });
  await must(http.del('/api/core/v1/lease/ops/slow'));
  await t.rejects(fenced.write(KvEntry, { name: 'late', data: {} }), /fence/);
  await t.rejects(fenced.delete(KvEntry, 'k'), /fence/);
  await t.rejects(
    fenced.transact((operations) => operations.delete(KvEntry, 'k')),
    /fence/,
  );
  await t.rejects(setStatus({ type: 'Late', state: 1 }), /fence/);
  t.same((await http.get('/v1/kv/?keys')).json, ['k']);
});

t.test('replicas never both write, through a kill, a pause and a kill of the leader', async (t) => {
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-grpc-port=18502']).start();
  const [any] = cluster.servers;
  await any.cli('type register examples/backups/proto/ops/v1/backup.proto');
  await must(any.http.put('/api/ops/v1/backup/a', { data: {} }));
  const leader = await cluster.leader();
  const addresses = [leader, ...cluster.servers].map(({ host }) => `${host}:18502`);
  const replicas = new Map();
  const start = (name) => {
    const run = launch(process.execPath, [inRepository('dist/test/sdk/replica.js'), name, ...addresses]);
    replicas.set(name, run);
    t.teardown(() => run.stop());
  };
  const { http, url } = cluster.servers.find((server) => server !== leader);
  const writes = async () => {
    const answer = await http.get('/v1/kv/log/?recurse&stale');
    const all = (answer.status === 200 ? answer.json : []).map(({ Key, ModifyIndex }) => ({
      by: Key.split('/')[1],
      index: ModifyIndex,
    }));
    return all.sort((a, b) => a.index - b.index);
  };
  /** Resolves to the replica that has made the next twenty writes. */
  const writer = async (except = '') => {
    const before = (await writes()).length;
    const latest = async () => (await writes()).slice(before).filter(({ by }) => by !== except)[20]?.by;
    return await waitFor(latest, PATIENCE_MS);
  };
  const leases = await streamFor(t, url, '/api/core/v1/lease?stream');

  for (const name of ['a', 'b']) start(name);
  const first = await writer();
  await replicas.get(first).stop();
  start('c');
  const second = await writer(first);
  replicas.get(second).child.kill('SIGSTOP');
  await writer(second);
  replicas.get(second).child.kill('SIGCONT');
  await writer();
  await leader.stop();
  await cluster.leader();
  await writer();

  for (const replica of replicas.values()) await replica.stop();
  const all = await writes();
  const holderAt = (index) =>
    Number(
      leases.events
        .findLast(({ name, data }) => name === 'upsert' && data.version < index)
        ?.data.data.holder.split('/')[1],
    );
  t.equal(new Set(all.map(({ by }) => by)).size, 3);
  t.same(
    all.filter(({ by, index }) => replicas.get(by).child.pid !== holderAt(index)),
    [],
    `each of ${all.length} writes was the holder's`,
  );
});

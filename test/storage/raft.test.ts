// The Raft backend on a real etcd with its default limits: 128 operations and 1.5 MiB.

import { cpSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { create, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import { HeadSchema } from '../../gen/praetor/raft/v1/log_pb.js';
import { NotApplied } from '../../internal/storage/backend.js';
import { Keys, put } from '../../internal/storage/etcd/keys.js';
import { backendSuite, replicatedLogSuite, waitFor } from '../../sdk/testing.js';
import { etcdLogFactory, raftFactory } from '../support/backends.js';
import { etcdFor } from '../support/etcd.js';
import { openPlatform } from '../support/platform.js';
import { Item, raftServers, write } from '../support/raft.js';
import { latch } from '../support/server.js';

const etcd = await etcdFor(t);

for (const { name, run } of replicatedLogSuite(etcdLogFactory(etcd.address))) t.test(name, (t) => t.resolves(run()));

const checkpointing = async () => {
  const connect = await raftFactory(etcd.address)();
  return () => {
    const backend = connect();
    const commit = backend.commit.bind(backend);
    return Object.assign(backend, { commit: (batch) => commit(batch).then(() => backend.checkpoint()) });
  };
};
for (const { name, run } of backendSuite(checkpointing))
  t.test(`with a checkpoint after each batch: ${name}`, (t) => t.resolves(run()));

async function pair(t, address = etcd.address) {
  const { link, open } = await raftServers(t, address);
  return { leader: await open(), follower: await open(), link, open };
}

const contents = async ({ client }) =>
  (await client.list(Item)).map(({ id, data }) => `${id.name}:${data.address.length}`);

t.test('rows of any size survive checkpoints, and the log is then empty', async (t) => {
  const { leader, open } = await pair(t);
  for (const sizes of [
    { a: 3e6, b: 10, c: 40_000, d: 5 },
    { a: 10, b: 2e6, c: 50_000 },
  ]) {
    for (const [name, size] of Object.entries(sizes)) await write(leader, name, 'x'.repeat(size));
    await leader.backend.checkpoint();
  }
  await leader.client.delete(Item, 'c');
  t.strictSame(await contents(await open()), ['a:10', 'b:2000000', 'd:5']);
  await leader.backend.checkpoint();
  t.strictSame(await contents(await open()), ['a:10', 'b:2000000', 'd:5']);
  const keys = new Keys(leader.backend.prefix);
  for (const range of [keys.entries(0, 1e9), keys.chunksUpTo(1e9)])
    t.strictSame((await leader.backend.etcd.call(KV.method.range, range)).pairs, []);
});

t.test('a checkpoint that stops at any point loses nothing', async (t) => {
  const { leader, open } = await pair(t);
  for (const name of 'abc') await write(leader, name, 'x'.repeat(name === 'a' ? 3e6 : 1));
  await leader.backend.checkpoint();
  await write(leader, 'a', 'y'.repeat(2.5e6));
  await leader.client.delete(Item, 'b');
  const { etcd: client } = leader.backend;
  const call = client.call.bind(client);
  for (let allowed = 1, done = false; !done; allowed++) {
    let fenced = 0;
    client.call = (method, request, options) =>
      options?.timeoutMs === 30_000 && request.compare && ++fenced > allowed
        ? Promise.reject(new Error('cut'))
        : call(method, request, options);
    done = await leader.backend.checkpoint().then(
      () => true,
      () => false,
    );
    const fresh = await open();
    t.strictSame(await contents(fresh), ['a:2500000', 'c:1'], `after ${allowed} transactions`);
    await fresh.close();
  }
});

t.test('while the leader takes a large batch it serves default reads, and nobody acknowledges the batch', async (t) => {
  const { leader, follower } = await pair(t);
  const { open, opened } = latch();
  leader.backend.gate = opened;
  let isAcknowledged = false;
  const written = write(follower, 'a', 'x'.repeat(3e6)).then(() => {
    isAcknowledged = true;
  });
  await waitFor(() => follower.store.state.resources === 1);
  // Longer than the leader's lease.
  for (const end = performance.now() + 1500; performance.now() < end; await sleep(50))
    await leader.backend.barrier('default');
  const consistent = leader.backend.barrier('consistent').then(() => leader.store.state.resources);
  t.strictSame([isAcknowledged, leader.store.state.resources], [false, 0]);
  open();
  await written;
  t.equal(await consistent, 1);
});

t.test('a forwarded command is applied once, though its answer is lost or it arrives twice', async (t) => {
  const { leader, follower, link } = await pair(t);
  let sent = 0;
  link.carry = async (deliver) =>
    ++sent === 1 ? Promise.reject(new Error('lost on the way there')) : (await Promise.all([deliver(), deliver()]))[1];
  t.ok(await write(follower, 'twice', '', { version: 0 }));
  link.carry = (deliver) => deliver().then(() => new Promise(() => {}));
  t.equal((await write(follower, 'unanswered', '', { version: 0 })).version, 3, 'the log has its result');
  t.equal((await write(leader, 'next', '')).version, 4);
});

t.test('a command that the old leader never saw goes to the new one, and its late copy does nothing', async (t) => {
  const { leader, follower, link } = await pair(t);
  const delayed = [];
  link.carry = (deliver) => new Promise(() => delayed.push(deliver));
  const written = write(follower, 'k', 'first');
  await waitFor(() => delayed.length);
  follower.backend.takeLead();
  await written;
  link.carry = (deliver) => deliver();
  await write(leader, 'k', 'second!');
  t.type(await delayed[0]().catch((error) => error), NotApplied);
  t.strictSame(await contents(follower), ['k:7']);
});

t.test("a deposed leader's batch is fenced, whatever it believes", async (t) => {
  const { leader, follower } = await pair(t);
  const { etcd: client } = leader.backend;
  const call = client.call.bind(client);
  const held = [];
  client.call = (method, request, options) =>
    request.success?.length === 2 && request.success.every((each) => each.request.case === 'put')
      ? new Promise(() => held.push(() => call(method, request, options)))
      : call(method, request, options);
  const fromController = leader
    .run((tx) => tx.write(Item, { name: 'fenced', data: {} }), { leaderOnly: true })
    .catch((error) => error);
  await waitFor(() => held.length);
  follower.backend.takeLead();
  t.type(await fromController, NotApplied, "and a leader's controller is not forwarded");
  t.equal((await held[0]()).succeeded, false);
  t.strictSame(await contents(follower), []);
});

t.test('a watch that skips a batch is noticed, and the state loaded again', async (t) => {
  const { leader, follower } = await pair(t);
  const { etcd: client } = follower.backend;
  const watch = client.watch.bind(client);
  let dropped = 0;
  client.watch = async function* (...args) {
    for await (const response of watch(...args)) if (response.events.length === 0 || dropped++ > 0) yield response;
  };
  await etcd.stop();
  await etcd.start();
  for (const name of 'abc') await waitFor(() => write(leader, name), 30_000);
  t.strictSame([await contents(follower), dropped > 0], [['a:0', 'b:0', 'c:0'], true]);
});

t.test('when etcd itself goes back to older data, the servers follow it', async (t) => {
  const own = await etcdFor(t);
  const { leader, follower } = await pair(t, own.address);
  await write(leader, 'old');
  await own.stop();
  cpSync(own.dataDir, `${own.dataDir}.backup`, { recursive: true });
  await own.start();
  for (const name of 'abcde') await waitFor(() => write(leader, name), 30_000);
  await own.stop();
  rmSync(own.dataDir, { recursive: true });
  cpSync(`${own.dataDir}.backup`, own.dataDir, { recursive: true });
  await own.start();
  await waitFor(() => write(follower, 'new'), 30_000);
  for (const server of [leader, follower])
    t.ok(await waitFor(async () => (await contents(server)).join() === 'new:0,old:0'));
});

t.test('data of a newer format is refused', async (t) => {
  const failures = [];
  const backend = (await raftFactory(etcd.address, { fail: (error) => failures.push(error) })())();
  await backend.etcd.call(KV.method.txn, {
    success: [put(new Keys(backend.prefix).head, toBinary(HeadSchema, create(HeadSchema, { format: 2, epoch: 1 })))],
  });
  t.teardown((await openPlatform(backend, [])).close);
  t.match(await waitFor(() => failures[0]), { message: 'a newer Praetor wrote' });
});

t.test('a write that cannot be forwarded says why', async (t) => {
  const warnings = [];
  const logger = { debug() {}, info() {}, warn: ({ reason }) => warnings.push(reason), error() {} };
  const { link, open } = await raftServers(t, etcd.address, { holdMs: 1000, logger });
  const [, follower] = [await open(), await open()];
  link.carry = () => Promise.reject(new Error('the certificate has expired'));
  await t.rejects(write(follower, 'k'), { code: 'unavailable', message: /\(the certificate has expired\)$/ });
  t.strictSame(warnings, ['the certificate has expired']);
});

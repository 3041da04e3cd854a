// Stores that release 0.1.0 has damaged. Its checkpoints are replayed here without their guard.
import t from 'tap';
import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import { Finding_Kind } from '../../gen/praetor/raft/v1/repair_pb.js';
import { waitFor } from '../../sdk/testing.js';
import { etcdFor } from '../support/etcd.js';
import { Item, raftServers, write } from '../support/raft.js';

const etcd = await etcdFor(t);
const contents = async ({ client }) =>
  (await client.list(Item)).map(({ id, data }) => `${id.name}=${data.address.slice(0, 3)}`);
const named = ({ findings }) => findings.map(({ kind, name }) => `${Finding_Kind[kind]} ${name}`).sort();

/** Takes a checkpoint, and returns a function that applies one of its transactions again. */
async function recordedCheckpoint({ backend }) {
  const call = backend.etcd.call.bind(backend.etcd);
  const sent = [];
  backend.etcd.call = (method, request, options) => {
    if (request.compare?.[0]?.key.toString().endsWith('/fence')) sent.push(request.success.slice(0, -1));
    return call(method, request, options);
  };
  await backend.checkpoint();
  backend.etcd.call = call;
  return (position) => call(KV.method.txn, { success: sent.at(position) });
}

async function compact({ backend }) {
  const { header } = await backend.etcd.call(KV.method.range, { key: Buffer.from('any') });
  await backend.etcd.call(KV.method.compact, { revision: header.revision });
}

/** Resolves to a server that has tried to load the store, once `damage` has been done to it. */
async function damaged(t, damage) {
  const errors = [];
  const logger = { debug() {}, info() {}, warn() {}, error: (_, message) => errors.push(message) };
  const { open, start } = await raftServers(t, etcd.address, { logger });
  const leader = await open();
  await write(leader, 'untouched', 'one');
  await leader.backend.checkpoint();
  await damage(leader);
  const { index } = leader.store.state;
  await t.rejects(leader.backend.repair(true), /a server still leads/);
  await leader.close();
  const server = await start();
  t.match(await waitFor(() => errors[0], 30_000), /damaged.*praetor operator raft repair/);
  t.notOk(server.backend.isLoaded, 'it is not served');
  const report = await server.backend.repair(false);
  t.notOk(server.backend.isLoaded, 'a report changes nothing');
  t.strictSame(await server.backend.repair(true), report);
  await waitFor(() => write(server, 'written', 'two'), 30_000);
  t.ok(server.store.state.index > index, 'the index has not fallen');
  await server.backend.checkpoint();
  t.notOk((await server.backend.repair(false)).damaged, 'the repair lasts');
  const found = await contents(await open());
  return { report, found: found.filter((each) => !/^(untouched=one|written=two)$/.test(each)), total: found.length };
}

async function oldOverNew(leader) {
  await write(leader, 'k', 'old');
  const replay = await recordedCheckpoint(leader);
  await write(leader, 'k', 'new');
  await leader.backend.checkpoint();
  await replay(0);
}

async function oneMoreCheckpoint(leader) {
  await write(leader, 'later', 'yes');
  await leader.backend.checkpoint();
}

t.test("an old value that would load without an error is noticed, and corrected from etcd's history", async (t) => {
  const { report, found, total } = await damaged(t, oldOverNew);
  t.strictSame([named(report), report.totalsMatch, found, total], [['RESTORED k'], true, ['k=new'], 3]);
});

t.test('so is one that a further checkpoint has made unloadable', async (t) => {
  const { report, found } = await damaged(t, (leader) => oldOverNew(leader).then(() => oneMoreCheckpoint(leader)));
  t.strictSame([named(report), report.totalsMatch, found], [['RESTORED k'], true, ['k=new', 'later=yes']]);
});

t.test('without the history, a row that was written late is named', async (t) => {
  const { report, found } = await damaged(t, (leader) => oldOverNew(leader).then(() => compact(leader)));
  t.strictSame([named(report), found], [['WRITTEN_LATE k'], ['k=old']]);
});

t.test('without the history and after a further checkpoint, every row that may be old is named', async (t) => {
  const { report, found } = await damaged(t, async (leader) => {
    for (const step of [oldOverNew, oneMoreCheckpoint, compact]) await step(leader);
  });
  t.strictSame([named(report), report.totalsMatch, found], [['POSSIBLY_OUTDATED k'], false, ['k=old', 'later=yes']]);
});

t.test('a deleted resource that came back is deleted again, and a row that changed size has one copy', async (t) => {
  const { report, found } = await damaged(t, async (leader) => {
    await write(leader, 'gone', 'old');
    await write(leader, 'grown', 'old');
    const replay = await recordedCheckpoint(leader);
    await leader.client.delete(Item, 'gone');
    await write(leader, 'grown', 'new'.repeat(20_000));
    await leader.backend.checkpoint();
    await replay(0);
    await oneMoreCheckpoint(leader);
    await compact(leader);
  });
  t.strictSame([named(report), report.totalsMatch], [['DELETED_AGAIN gone', 'RESTORED grown'], true]);
  t.strictSame(found, ['grown=new', 'later=yes']);
});

t.test('a large row that has lost a part is reported as lost', async (t) => {
  const { report, found } = await damaged(t, async (leader) => {
    await write(leader, 'large', 'old'.repeat(500_000));
    const replay = await recordedCheckpoint(leader);
    await write(leader, 'large', 'new'.repeat(400_000));
    await leader.backend.checkpoint();
    await replay(1);
    await oneMoreCheckpoint(leader);
  });
  t.strictSame([named(report), report.missingResources, found], [['LOST large'], 1, ['later=yes']]);
});

t.test('a checkpoint that was moved back loses nothing', async (t) => {
  const { report, found } = await damaged(t, async (leader) => {
    await write(leader, 'k', 'old');
    const replay = await recordedCheckpoint(leader);
    await write(leader, 'k', 'new');
    await leader.backend.checkpoint();
    await replay(-1);
    await write(leader, 'logged', 'yes');
  });
  t.match(report, { checkpointMovedBack: true, totalsMatch: true });
  t.strictSame([named(report), found], [[], ['k=new', 'logged=yes']]);
});

t.test('a late transaction that changed no value is no damage', async (t) => {
  const { open } = await raftServers(t, etcd.address);
  const leader = await open();
  await write(leader, 'k', 'one');
  await (await recordedCheckpoint(leader))(0);
  t.strictSame(await contents(await open()), ['k=one']);
  t.notOk((await leader.backend.repair(true)).damaged);
});

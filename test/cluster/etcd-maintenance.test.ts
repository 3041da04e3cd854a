// The servers' housekeeping in etcd, each part by itself on a real member.
import t from 'tap';
import { KV, Maintenance } from '../../gen/etcdserverpb/etcd_pb.js';
import { Compactor } from '../../internal/cluster/compactor.js';
import { EtcdMaintenance } from '../../internal/cluster/etcd-maintenance.js';
import { Rendezvous } from '../../internal/cluster/external.js';
import { LogPadding } from '../../internal/cluster/log-padding.js';
import { Keys, put, textOf } from '../../internal/storage/etcd/keys.js';
import { RevisionsInUse } from '../../internal/storage/etcd/revisions-in-use.js';
import { waitFor } from '../../sdk/testing.js';
import { etcdClientFor, etcdFor } from '../support/etcd.js';

const member = await etcdFor(t);
const RANGE = { key: Buffer.from('data/'), rangeEnd: Buffer.from('data0') };
const MIB = 2 ** 20;

const statusOf = (etcd) => etcd.call(Maintenance.method.status, {});

/** Resolves to the revision of the last write. */
async function write(etcd, count, bytes = MIB) {
  let header;
  for (let n = 0; n < count; n++)
    ({ header } = await etcd.call(KV.method.txn, {
      success: [put(Buffer.from(`data/${n % 2}`), Buffer.alloc(bytes))],
    }));
  return header.revision;
}

t.test('no-ops follow large writes, change nothing, and do not follow small ones', async (t) => {
  const etcd = await etcdClientFor(t, member);
  const lastIndex = async () => Number((await statusOf(etcd)).raftIndex);
  const padding = new LogPadding(etcd, 100, lastIndex);
  const noOpsAfter = async (rounds, count, bytes) => {
    const before = await lastIndex();
    for (let round = 0; round < rounds; round++) {
      const revision = await write(etcd, count, bytes);
      await padding.step();
      if ((await statusOf(etcd)).header.revision !== revision) t.fail('a no-op wrote something');
    }
    return (await lastIndex()) - before - rounds * count;
  };
  t.equal(await noOpsAfter(20, 10, MIB / 5), 0, '100 of these fit the budget');
  t.ok((await noOpsAfter(9, 4, MIB)) >= 100 - 32, 'only 32 of these do');
  const index = await lastIndex();
  await padding.step();
  t.equal(await lastIndex(), index, 'it stops when the writes do');
});

t.test('history is compacted by bytes, but not while another server may need it', async (t) => {
  const [etcd, other] = [await etcdClientFor(t, member), await etcdClientFor(t, member)];
  let answer = async () => ({ revision: other.revisions.oldest });
  const deps = { etcd, book: { alive: () => [{ id: 'other' }] }, rpc: { call: () => answer() } };
  const compactor = new Compactor(deps, () => statusOf(etcd));
  const overwrite = async () => {
    // Enough for a compaction to be due, which depends on the database's size.
    const revision = await write(etcd, 9 + Math.ceil(Number((await statusOf(etcd)).dbSizeInUse) / 4 / MIB));
    for (const _ of [1, 2]) await compactor.step();
    return revision;
  };
  const isKept = (revision) =>
    etcd.call(KV.method.range, { ...RANGE, revision, keysOnly: true }).then(
      () => true,
      (error) => (error.details.includes('compacted') ? false : Promise.reject(error)),
    );

  const loadedAt = await write(etcd, 2);
  const load = other.pages(RANGE, loadedAt, 1);
  await load.next();
  await overwrite();
  t.notOk(await isKept(loadedAt - 1n), 'what is older than the load goes');
  t.equal((await load.next()).value.length, 1, 'the load goes on');
  await load.next();
  const last = await overwrite();
  t.ok(await isKept(loadedAt), 'the revision stays between the load and the watch');

  const watch = other.watch(RANGE, loadedAt + 1n, new AbortController().signal);
  const take = async () => (await watch.next()).value.events.at(-1)?.pair.modRevision;
  while ((await take()) !== last);
  await overwrite();
  t.ok(await isKept(loadedAt), 'and while the watcher is busy with its first events');
  await take();
  const latest = await overwrite();
  t.strictSame([await isKept(last - 1n), await isKept(last)], [false, true], 'it follows the watcher');
  await watch.return();

  answer = () => Promise.reject(new Error('not implemented'));
  await t.rejects(overwrite(), /not implemented/);
  t.ok(await isKept(latest), 'a server that does not say what it needs keeps it all');
});

t.test('a server that has stopped following holds the history only for a while', async (t) => {
  let now = 0;
  const revisions = new RevisionsInUse(() => now);
  revisions.beginWatch(8n);
  now += 60_000;
  t.equal(revisions.oldest, 7n);
  revisions.endWatch();
  t.equal(revisions.oldest, 7n);
  now += 60_000;
  t.equal(revisions.oldest, undefined);
});

t.test('a late request to defragment is dropped once the work is done', async (t) => {
  const etcd = await etcdClientFor(t, member);
  await etcd.call(KV.method.compact, { revision: await write(etcd, 12), physical: true });
  const logged = [];
  const log = { info: (_, message) => logged.push(message) };
  const maintenance = new EtcdMaintenance({ etcd, log, electionMs: 10_000 }, { defragmentAboveBytes: MIB });
  // etcd counts its free pages only when it writes.
  await waitFor(async () => (await write(etcd, 1, 1)) && maintenance.wantsDefragmenting(await statusOf(etcd)));
  await Promise.all([maintenance.defragmentIfWanted(), maintenance.defragmentIfWanted()]);
  t.strictSame(logged, ['defragmented the etcd member']);
});

for (const order of ['before', 'after']) {
  t.test(`a server's former address does not stick if its put lands ${order} the new one`, async (t) => {
    const etcd = await etcdClientFor(t, member);
    const prefix = `${order}/`;
    const runAt = (host, client) => {
      const lan = { pool: { self: { host, port: 8301 } } };
      return new Rendezvous(
        { id: 's', etcd: client, lan, book: { all: () => [{ id: 's' }] }, electionMs: 5000 },
        prefix,
      );
    };
    const intercepting = (onPut) => ({
      renew: (...args) => etcd.renew(...args),
      call: (method, request) => (method.name === 'Txn' ? onPut(request) : etcd.call(method, request)),
    });
    const send = (request) => etcd.call(KV.method.txn, request);
    let held;
    await runAt(
      '127.0.0.2',
      intercepting((request) => {
        held = request;
      }),
    ).step();

    if (order === 'before') {
      const restarted = runAt(
        '127.0.0.3',
        intercepting((request) => send(held).then(() => send(request))),
      );
      for (const _ of [1, 2]) await restarted.step();
    } else {
      await runAt('127.0.0.3', etcd).step();
      await send(held);
    }
    const { pairs } = await etcd.call(KV.method.range, new Keys(prefix).servers);
    t.strictSame(
      pairs.map(({ value }) => textOf(value)),
      ['127.0.0.3:8301'],
    );
  });
}

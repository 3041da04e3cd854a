// Each kind of request to etcd is held back in a relay, and delivered after newer ones have been applied.
import { fromBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { KV, TxnRequestSchema, TxnResponseSchema } from '../../gen/etcdserverpb/etcd_pb.js';
import { splitHostPort } from '../../internal/lib/net/address.js';
import { Keys, textOf } from '../../internal/storage/etcd/keys.js';
import { waitFor } from '../../sdk/testing.js';
import { etcdFor } from '../support/etcd.js';
import { Item, raftServers, write } from '../support/raft.js';
import { relayFor } from '../support/relay.js';

const etcd = await etcdFor(t);
const PATIENCE_MS = 30_000;

async function relayed(t, more = {}) {
  const to = splitHostPort(etcd.address, 0);
  const relay = await relayFor(t, { host: to.host, port: 0 }, to);
  const { open } = await raftServers(t, relay.address, more);
  return { relay, open, leader: await open() };
}

/** The keys that a transaction writes, or nothing for any other call. */
const writtenBy = (path, message) =>
  path.endsWith('/Txn')
    ? fromBinary(TxnRequestSchema, message)
        .success.filter(({ request }) => request.case !== 'range')
        .map(({ request }) => textOf(request.value.key).replace(/^[^/]*\//, ''))
    : [];
const wasApplied = ({ message, error }) => !error && fromBinary(TxnResponseSchema, message).succeeded;
const contents = async ({ client }) =>
  (await client.list(Item)).map(({ id, data }) => `${id.name}=${data.address.slice(0, 3)}:${data.address.length}`);

/** Holds the next matching transaction, after skipping some, and fails its caller. Resolves to the held call. */
function holdOne(relay, matches, skipped = 0) {
  const before = relay.held.length;
  let seen = 0;
  relay.holds = (path, message) => matches(writtenBy(path, message)) && seen++ === skipped;
  return async () => {
    const held = await waitFor(() => relay.held[before], PATIENCE_MS);
    held.failCaller();
    return held;
  };
}

t.test('every transaction of a checkpoint is harmless after a later checkpoint', async (t) => {
  const { relay, open, leader } = await relayed(t);
  const fill = async (text, size) => {
    await write(leader, 'small', text);
    await write(leader, 'large', text.repeat(size));
  };
  // They remove the large row's parts, write the rows, and move the checkpoint.
  const kinds = [/^large\//, /^rows\//, /^checkpoint$/];
  await fill('one', 20_000);
  await leader.backend.checkpoint();
  for (const kind of kinds) {
    await fill('old', 20_000);
    await write(leader, 'deleted');
    const held = holdOne(relay, (keys) => keys.some((key) => kind.test(key)));
    const [late] = await Promise.all([held(), t.rejects(leader.backend.checkpoint())]);
    await fill('new', 15_000);
    await leader.client.delete(Item, 'deleted');
    await leader.backend.checkpoint();
    t.notOk(wasApplied(await late.deliver()), `${kind} is refused`);
    const restarted = await open();
    t.strictSame(await contents(restarted), ['large=new:45000', 'small=new:3']);
    await restarted.close();
  }
});

t.test('a transaction that arrives during the next checkpoint loses nothing, before it or within it', async (t) => {
  for (const kind of [/^rows\//, /^checkpoint$/]) {
    const { relay, open, leader } = await relayed(t);
    await write(leader, 'k', 'old');
    const held = holdOne(relay, (keys) => keys.some((key) => key.startsWith('rows/')));
    const [late] = await Promise.all([held(), t.rejects(leader.backend.checkpoint())]);
    await write(leader, 'k', 'new');
    relay.holds = (path, message) => writtenBy(path, message).some((key) => kind.test(key));
    const next = leader.backend.checkpoint().catch(() => {});
    const current = await waitFor(() => relay.held[1], PATIENCE_MS);
    relay.holds = () => false;
    const applied = [wasApplied(await late.deliver()), wasApplied(await current.deliver())];
    t.strictSame(applied, kind.test('checkpoint') ? [false, true] : [true, false], 'only the first to come is applied');
    current.failCaller();
    await next;
    t.strictSame(await contents(await open()), ['k=new:3']);
    await leader.backend.checkpoint();
    t.strictSame(await contents(await open()), ['k=new:3']);
  }
});

t.test('an append and a staged chunk are harmless once the log has moved on', async (t) => {
  const { relay, open, leader } = await relayed(t);
  for (const kind of [/^live\/log\//, /^staged\//]) {
    const held = holdOne(relay, (keys) => keys.some((key) => kind.test(key)));
    const [late] = await Promise.all([held(), write(leader, 'k', 'old'.repeat(500_000))]);
    await write(leader, 'k', 'new');
    await leader.backend.checkpoint();
    t.notOk(wasApplied(await late.deliver()), `${kind} is refused`);
  }
  t.strictSame(await contents(await open()), ['k=new:3']);
  const staged = new Keys(leader.backend.prefix).chunksUpTo(1e9);
  t.strictSame((await leader.backend.etcd.call(KV.method.range, staged)).pairs, []);
});

t.test('an append that was reported as in doubt cannot follow a later write', async (t) => {
  const { relay, open, leader } = await relayed(t, { holdMs: 1000 });
  relay.holds = (path, message) => writtenBy(path, message).some((key) => key.startsWith('live/log/'));
  await t.rejects(write(leader, 'k', 'old'), /may or may not have been stored/);
  relay.holds = () => false;
  await waitFor(() => write(leader, 'k', 'new'), PATIENCE_MS);
  for (const late of relay.held) t.notOk(wasApplied(await late.deliver()));
  t.strictSame(await contents(await open()), ['k=new:3']);
});

t.test('a late attempt to take the lead does not depose the leader', async (t) => {
  const { relay, open, leader } = await relayed(t);
  const follower = await open();
  const held = holdOne(relay, (keys) => keys.includes('fence') && keys.includes('live/head'));
  follower.backend.takeLead();
  const late = await held();
  await waitFor(() => write(leader, 'k', 'new'), PATIENCE_MS);
  t.notOk(wasApplied(await late.deliver()));
  t.strictSame(await contents(follower), ['k=new:3']);
});

t.test("a late request to unseat the leader ends with its sender's lease", async (t) => {
  const { relay, open, leader } = await relayed(t);
  const follower = await open();
  relay.holds = (path, message) => writtenBy(path, message).join() === 'live/alive';
  follower.backend.takeLead();
  const late = await waitFor(() => relay.held[0], PATIENCE_MS);
  await follower.close();
  const { lease } = fromBinary(TxnRequestSchema, late.message).success[0].request.value;
  // Asking for a key under that lease fails once it has run out, and does not renew it.
  const probe = { success: [{ request: { case: 'put', value: { key: Buffer.from('probe'), lease } } }] };
  const hasEnded = () =>
    leader.backend.etcd.call(KV.method.txn, probe).then(
      () => false,
      () => true,
    );
  await waitFor(hasEnded, PATIENCE_MS);
  t.match((await late.deliver()).error, 'lease not found');
  t.ok(await write(leader, 'k', 'v', { version: 0 }));
  t.ok(leader.backend.standing().leading);
});

t.test("late calls about an old leader's lease do not touch the new leader", async (t) => {
  const { relay, open, leader } = await relayed(t);
  const follower = await open();
  let grants = 0;
  relay.holds = (path) => path.endsWith('/LeaseRevoke') || (path.endsWith('/LeaseGrant') && grants++ === 0);
  await leader.close();
  await waitFor(() => follower.backend.standing().leading, PATIENCE_MS);
  t.strictSame(relay.held.map(({ path }) => path.split('/').at(-1)).sort(), ['LeaseGrant', 'LeaseRevoke']);
  for (const late of relay.held) await late.deliver();
  await follower.run((tx) => tx.write(Item, { name: 'k', data: {} }), { leaderOnly: true });
  t.ok(follower.backend.standing().leading);
});

// Real servers, with relays that deliver their requests late.
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { KV, TxnRequestSchema } from '../../gen/etcdserverpb/etcd_pb.js';
import { AdministerRequestSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { splitHostPort } from '../../internal/lib/net/address.js';
import { Etcd } from '../../internal/storage/etcd/client.js';
import { textOf } from '../../internal/storage/etcd/keys.js';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, STEADY, TestCluster } from '../support/cluster.js';
import { etcdFor } from '../support/etcd.js';
import { relayFor } from '../support/relay.js';

/** Takes the calls that reach a server over connections made from now on. */
function relayBefore(t, server) {
  const path = join(server.dataDir, 'run/rpc');
  renameSync(path, `${path}.real`);
  return relayFor(t, { path }, { path: `${path}.real` });
}

const put = (server, key, value) =>
  waitFor(async () => (await server.http.put(`/v1/kv/${key}`, value)).status === 200, PATIENCE_MS);
const valueOn = async (server, key) => atob((await server.until(`/v1/kv/${key}?consistent`))[0].Value);

t.test('a late checkpoint is refused. Applied as release 0.1.0 did, it is noticed and repaired', async (t) => {
  const { address } = await etcdFor(t);
  const to = splitHostPort(address, 0);
  const relay = await relayFor(t, { host: to.host, port: 0 }, to);
  const etcd = new Etcd({ targets: [address] });
  t.teardown(() => etcd.close());
  const settings = `storage { etcd { endpoints = ["${relay.address}"] checkpoint_interval = "500ms" } }`;
  const server = await new TestCluster(t, ['-hcl', settings]).add().start();
  const isLogEmpty = async () => {
    const log = { key: Buffer.from('praetor/live/log/'), rangeEnd: Buffer.from('praetor/live/log0') };
    return (await etcd.call(KV.method.range, log)).pairs.length === 0;
  };

  const writesRow = ({ request }) => /rows\/.* k$/.test(textOf(request.value.key));
  relay.holds = (path, message) =>
    relay.held.length === 0 && path.endsWith('/Txn') && fromBinary(TxnRequestSchema, message).success.some(writesRow);
  await put(server, 'k', 'old');
  const late = await waitFor(() => relay.held[0], PATIENCE_MS);
  await put(server, 'k', 'new');
  await waitFor(isLogEmpty, PATIENCE_MS);
  await late.deliver();
  await server.stop();
  await server.start();
  t.equal(await valueOn(server, 'k'), 'new');
  const repair = (flags = '') => server.cli(`operator raft repair -data-dir ${server.dataDir}${flags}`);
  t.match(await repair(), { code: 0, stdout: 'consistent' });

  await server.stop('SIGTERM');
  t.match(await repair(), { code: 1, stderr: 'start it first' });
  await etcd.call(KV.method.txn, { success: fromBinary(TxnRequestSchema, late.message).success.slice(0, -1) });
  await server.start();
  await waitFor(() => /"error".*praetor operator raft repair/.test(server.log), PATIENCE_MS);
  t.match(await server.http.get('/v1/kv/k'), { status: 503, text: 'the state in etcd is damaged' });
  t.match(await repair(), { code: 2, stdout: /kv.v1.Entry +default +k +\d+ +corrected/ });
  const { findings } = JSON.parse((await repair(' -format json')).stdout);
  t.match(
    findings.find(({ name }) => name === 'k'),
    { kind: 'KIND_RESTORED' },
  );
  t.match(await repair(' -confirm'), { code: 0, stdout: 'Repaired' });
  t.equal(await valueOn(server, 'k'), 'new');
});

t.test('late requests between servers', async (t) => {
  const hold = ['-hcl', 'performance { rpc_hold_timeout = "2s" }'];
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', ...STEADY, ...hold]).start();
  const {
    leader,
    followers: [follower, third],
  } = await cluster.settled();
  const relays = [await relayBefore(t, leader)];

  await t.test('a forwarded write that was reported as in doubt cannot follow a later one', async (t) => {
    const [relay] = relays;
    await follower.stop();
    await follower.start();
    // Until it has loaded the state, it relays whole requests to another server instead.
    let forwards = false;
    relay.holds = (path) => {
      forwards ||= path.endsWith('/Forward');
      return false;
    };
    await waitFor(() => put(follower, 'k', 'first').then(() => forwards), PATIENCE_MS);
    relay.holds = (path, message) => {
      const isHeld = path.endsWith('/Forward') && message.includes('old-value');
      if (isHeld) setImmediate(() => relay.held.at(-1).failCaller());
      return isHeld;
    };
    t.match(await follower.http.put('/v1/kv/k', 'old-value'), { status: 503, text: 'may or may not' });
    await put(leader, 'k', 'new');
    t.ok(relay.held.length > 0);
    for (const late of relay.held) await late.deliver();
    t.equal(await valueOn(third, 'k'), 'new');
  });

  await t.test("a server's late request for admission does not remove it", async (t) => {
    relays[0].held.length = 0;
    for (const server of [follower, third]) relays.push(await relayBefore(t, server));
    const held = () => relays.flatMap((relay) => relay.held);
    for (const relay of relays) {
      relay.holds = (path, message) =>
        held().length === 0 &&
        path.endsWith('/Administer') &&
        fromBinary(AdministerRequestSchema, message).task.case === 'admit';
    }
    const newcomer = await cluster.add().start();
    const late = await waitFor(() => held()[0], PATIENCE_MS);
    late.failCaller();
    await cluster.settled();
    t.match((await late.deliver()).error, /outdated|expired/);
    t.equal((await newcomer.until('/v1/status/peers')).length, 4);
    t.notMatch(leader.log, 'removed a server');
  });
});

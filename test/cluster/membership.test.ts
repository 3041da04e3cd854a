import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';

const cluster = new TestCluster(t);
const valueAt = async (server) => atob((await server.until('/v1/kv/k'))[0].Value);
const statusesAt = async (server) =>
  Object.fromEntries((await server.http.get('/v1/agent/members')).json.map(({ Name, Status }) => [Name, Status]));

t.test('too few servers wait, and too many at once still found one cluster', async (t) => {
  const [first, second, ...rest] = [1, 2, 3, 4, 5].map(() => cluster.add());
  await Promise.all([first.start(), second.start()]);
  await waitFor(() => first.log.includes('2 of 3 servers have joined'), PATIENCE_MS);
  t.strictSame([(await first.http.get('/v1/status/leader')).json, first.etcdPid], ['', undefined]);
  await Promise.all(rest.map((server) => server.start()));
  const { leader } = await cluster.settled();
  await leader.http.put('/v1/kv/k', 'kept');
  t.strictSame(await Promise.all(cluster.servers.map(valueAt)), Array(5).fill('kept'));
  t.equal(
    cluster.servers.filter(({ log }) => log.includes('was admitted')).length,
    2,
    'the other two came in as learners',
  );
  await first.until('/v1/agent/members?wan=1', (members) => members.length === 5);
});

t.test('a leader that leaves hands over, and gives up its vote', async (t) => {
  const { leader, followers } = await cluster.settled();
  t.match(await leader.cli('leave'), { code: 0, stdout: 'Graceful leave complete' });
  t.equal((await leader.run.exited).code, 0);
  await cluster.settled();
  await t.resolves(waitFor(async () => (await statusesAt(followers[0]))[leader.name] === 3, PATIENCE_MS));
});

t.test('a dead server is removed, unless min_quorum forbids it, and is admitted again when it returns', async (t) => {
  const { leader, followers } = await cluster.settled();
  const settle = (MinQuorum) => followers[1].http.put('/v1/operator/autopilot/configuration', { MinQuorum });
  await settle(4);
  t.match((await leader.http.get('/v1/operator/autopilot/configuration')).json, {
    MinQuorum: 4,
    CleanupDeadServers: true,
    ServerStabilizationTime: '500ms',
  });
  await followers[0].stop();
  await waitFor(async () => (await statusesAt(leader))[followers[0].name] === 4, PATIENCE_MS);
  const failedAt = performance.now();
  const sizes = new Set();
  await leader.until('/v1/status/peers', (peers) => sizes.add(peers.length) && performance.now() - failedAt > 12_000);
  t.strictSame([...sizes], [4]);
  t.match(await leader.http.get('/v1/operator/autopilot/health'), {
    status: 429,
    json: { Healthy: false, FailureTolerance: 0 },
  });
  await settle(0);
  await cluster.settled();

  await followers[0].start();
  await cluster.settled();
  t.equal(await valueAt(followers[0]), 'kept');
  t.ok(existsSync(join(followers[0].dataDir, 'etcd.former')), 'what it had is set aside');
  await followers[0].stop();
  t.match(await leader.cli(`force-leave -prune ${followers[0].name}`), { code: 0 });
  await cluster.settled();
  t.equal((await statusesAt(leader))[followers[0].name], undefined);
});

for (const [what, part] of [
  ['its disk', ''],
  ["only etcd's data", 'etcd/data'],
]) {
  t.test(`a server that lost ${what} replaces its former self`, async (t) => {
    const { followers } = await cluster.settled();
    await followers[0].stop();
    followers[0].wipe(part);
    await followers[0].start();
    t.equal(await valueAt(followers[0]), 'kept');
    // Its former self had the same address, and it forwards requests before it is a member.
    const votes = ({ Servers }) => Servers.some(({ ID, Voter }) => Voter && ID === followers[0].id);
    await followers[1].until('/v1/operator/raft/configuration', votes);
    await waitFor(
      () =>
        !readFileSync(join(followers[0].dataDir, 'etcd/plan.json'), 'utf8').includes('learner') && followers[0].etcdPid,
      PATIENCE_MS,
    );
    const { leader } = await cluster.settled();
    const { Servers } = (await leader.http.get('/v1/operator/raft/configuration')).json;
    t.strictSame(Servers.map(({ ID }) => ID).sort(), cluster.running.map(({ id }) => id).sort());
  });
}

t.test('no server is removed if that would cost the quorum', async (t) => {
  const { leader, followers } = await cluster.settled();
  await followers[0].stop();
  t.match(await leader.cli(`operator raft remove-peer -id ${followers[1].id}`), {
    code: 1,
    stderr: 'would leave no quorum',
  });
  t.match(await followers[1].cli(`operator raft remove-peer -address ${followers[0].address}`), { code: 0 });
  await cluster.settled();
});

t.test('one server recovers a cluster that lost its quorum, and the others join it anew', async (t) => {
  const [survivor, other] = cluster.running;
  t.match(await survivor.cli(`operator raft recover -data-dir ${survivor.dataDir}`), {
    code: 1,
    stderr: 'another agent is using it',
  });
  // The last write is in etcd's database, while its log does not yet record it as committed.
  await survivor.http.put('/v1/kv/last', 'v');
  const row = 'r kv.v1.Entry default default last';
  await waitFor(() => readFileSync(join(survivor.dataDir, 'etcd/data/member/snap/db')).includes(row));
  await cluster.stop();
  t.match(await survivor.cli(`operator raft recover -data-dir ${survivor.dataDir}`), { code: 0 });
  await survivor.start();
  t.equal(await valueAt(survivor), 'kept');
  await survivor.http.put('/v1/kv/k', 'recovered');
  await other.start();
  await cluster.settled();
  t.equal(await valueAt(other), 'recovered');
  t.equal((await other.http.get('/v1/kv/last?raw')).text, 'v');
  await survivor.stop();
  await survivor.start();
  await cluster.settled();
});

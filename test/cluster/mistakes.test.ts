// What an operator may do wrong, and must not lose data by.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { FREE_PORTS, praetor } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { scratchDirectory } from '../support/server.js';

// Gossip has addresses of its own here.
const cluster = new TestCluster(t);
for (const n of [11, 12, 13]) {
  cluster.add().args = [
    '-bootstrap-expect=3',
    `-serf-lan-bind=${cluster.subnet}.${n}`,
    `-retry-join=${cluster.subnet}.11`,
    '-hcl',
    'autopilot { cleanup_dead_servers = false }',
  ];
}
await Promise.all(cluster.servers.map((server) => server.start()));

const recover = (server) => server.cli(`operator raft recover -data-dir ${server.dataDir}`);
const values = () =>
  Promise.all(cluster.running.map(async (server) => atob((await server.until('/v1/kv/k?consistent'))[0].Value)));

t.test('a leave that would cost the quorum is refused, and the server runs on', async (t) => {
  const { leader, followers } = await cluster.settled();
  await leader.until('/v1/agent/members?wan', (members) => members.length === 3);
  await followers[0].stop();
  t.match(await followers[1].cli('leave'), { code: 1, stderr: 'would leave no quorum' });
  t.equal((await followers[1].http.put('/v1/kv/k', 'old')).status, 200);
  await followers[0].start();
});

t.test('a recovery does not overthrow a cluster that works', async (t) => {
  const { leader, followers } = await cluster.settled();
  await followers[0].stop();
  await leader.http.put('/v1/kv/k', 'new');
  t.match(await recover(followers[0]), { code: 0 });
  await followers[0].start();
  await waitFor(() => followers[0].log.includes('the recovery is called off'), PATIENCE_MS);
  t.strictSame(await values(), ['new', 'new', 'new']);
});

t.test('a server whose disk was put back to an older copy is replaced', async (t) => {
  const { leader, followers } = await cluster.settled();
  const [server, copy] = [followers[0], scratchDirectory()];
  await server.stop('SIGTERM');
  cpSync(join(server.dataDir, 'etcd'), copy, { recursive: true });
  await server.start();
  for (let n = 0; n <= 9; n++) await leader.http.put('/v1/kv/k', `${n}`);
  await values();
  await server.stop('SIGTERM');
  server.wipe('etcd');
  cpSync(copy, join(server.dataDir, 'etcd'), { recursive: true });
  await server.start();
  t.strictSame(await values(), ['9', '9', '9']);
});

t.test('a recovery that is asked of every server gives one cluster', async (t) => {
  await cluster.settled();
  await waitFor(() =>
    cluster.servers.every(({ dataDir }) => !readFileSync(join(dataDir, 'etcd/plan.json'), 'utf8').includes('learner')),
  );
  await cluster.stop();
  for (const server of cluster.servers) t.match(await recover(server), { code: 0 });
  await Promise.all(cluster.servers.map((server) => server.start()));
  const { followers } = await cluster.settled();
  await followers[0].http.put('/v1/kv/k', 'one');
  t.strictSame(await values(), ['one', 'one', 'one']);
});

t.test('a learner cannot be recovered from', async (t) => {
  await (await cluster.leader()).http.put('/v1/operator/autopilot/configuration', { ServerStabilizationTime: '1h' });
  const learner = await cluster.add([`-retry-join=${cluster.subnet}.11`]).start();
  await waitFor(() => /STARTED/.test(readFileSync(join(learner.dataDir, 'etcd/plan.json'), 'utf8')), PATIENCE_MS);
  await learner.stop();
  t.match(await recover(learner), { code: 1, stderr: 'never became a voter' });
});

t.test("someone else's folder in the data directory is left alone", async (t) => {
  const dataDir = scratchDirectory();
  mkdirSync(join(dataDir, 'run'));
  writeFileSync(join(dataDir, 'run/notes'), 'mine');
  t.match(
    await praetor(['agent', ...FREE_PORTS, '-server', '-bootstrap-expect=3', '-bind=127.0.0.1', '-data-dir', dataDir]),
    { code: 1, stderr: 'something else has that name' },
  );
  t.equal(readFileSync(join(dataDir, 'run/notes'), 'utf8'), 'mine');
});

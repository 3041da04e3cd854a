import t from 'tap';
import { startServer } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { MemoryLog, realTimeStore } from '../simulation/memory-log.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { LinkedBackends } from '../support/linked-backends.js';
import { scratchDirectory, serverFor } from '../support/server.js';

/** The settings of a server that gossips with the first, if it is given one. */
const meeting = (name, first) => `
  node_name = "${name}"
  bind_addr = "127.0.0.1"
  ports { server = 0, serf_lan = 0, serf_wan = -1 }
  ${first ? `retry_join = ["${first.addresses.gossip}"]` : ''}
`;
const leaderOf = async ({ http }) => (await http.get('/v1/status/leader')).json;

t.test("servers on a program's own log form a cluster, and go on when the leader stops", async (t) => {
  const store = realTimeStore();
  const start = (name, first) =>
    serverFor(t, { replicatedLog: new MemoryLog(store), dataDir: scratchDirectory(), config: meeting(name, first) });
  const first = await start('a');
  const address = await waitFor(() => leaderOf(first), PATIENCE_MS);
  const others = await Promise.all(['b', 'c'].map((name) => start(name, first)));
  for (const server of others) {
    await waitFor(async () => (await server.http.get('/v1/status/peers')).json.length === 3, PATIENCE_MS);
    t.equal(await waitFor(() => leaderOf(server), PATIENCE_MS), address);
  }
  t.match(await others[0].http.put('/v1/kv/k', 'forwarded'), { status: 200 });
  await first.stop();
  t.match(await others[1].http.put('/v1/kv/after', 'v'), { status: 200 });
  t.equal((await others[0].http.get('/v1/kv/k?raw&consistent')).text, 'forwarded');
  t.not(await leaderOf(others[0]), address);
});

t.test("with a program's own backend, only the server that leads is named as the leader", async (t) => {
  const backends = new LinkedBackends();
  const start = (name, first) =>
    serverFor(t, { backend: backends.add(), config: `bootstrap = true ${meeting(name, first)}` });
  const leader = await start('a');
  const follower = await start('b', leader);
  const address = await leaderOf(leader);
  t.match(address, /^127.0.0.1:\d+$/);
  t.equal(await leaderOf(follower), '', 'this backend does not say who leads');
  t.match((await follower.http.get('/v1/operator/raft/configuration')).json.Servers, [{ Node: 'b', Leader: false }]);

  const { NodeID } = (await leader.http.get('/v1/agent/self')).json.Config;
  backends.members[1].leaderId = () => NodeID;
  t.equal(await waitFor(() => leaderOf(follower), PATIENCE_MS), address);
});

t.test('settings that such storage would leave without effect are refused', async (t) => {
  const [backend, replicatedLog] = [new LinkedBackends().add(), new MemoryLog(realTimeStore())];
  for (const [options, message] of [
    [{ backend, config: 'bootstrap_expect = 3' }, /a backend of your own replaces the Raft group/],
    [{ backend, config: 'storage { etcd { endpoints = ["127.0.0.1:1"] } }' }, /replaces the Raft group/],
    [{ backend, replicatedLog }, /replaces the Raft group/],
    [{ replicatedLog, config: 'bootstrap_expect = 3' }, /a replicatedLog cannot be combined with/],
    [{ replicatedLog, config: 'storage { etcd { history = "1m" } }' }, /a replicatedLog cannot be combined with/],
    [{ replicatedLog, config: 'server = false' }, /this is a client agent/],
    [{ replicatedLog, dataDir: undefined }, /needs a data_dir/],
  ])
    await t.rejects(startServer({ dataDir: scratchDirectory(), ...options }), message);
});

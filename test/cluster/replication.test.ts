import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { createClient, KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { collect } from '../support/server.js';

const isAlive = (pid) => existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
const hcl = 'autopilot { cleanup_dead_servers = false } performance { rpc_hold_timeout = "10s" }';
const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', hcl]).start();

t.test('a write through any server is at once readable on every other, at the same index', async (t) => {
  for (const writer of cluster.servers) {
    t.equal((await writer.http.put('/v1/kv/k', writer.name)).text, 'true');
    const answers = await Promise.all(
      cluster.servers.flatMap(({ http }) => ['', '&consistent'].map((mode) => http.get(`/v1/kv/k?raw${mode}`))),
    );
    t.strictSame(
      new Set(answers.map(({ text, index, headers }) => [text, index, headers['x-consul-knownleader']].join())).size,
      1,
    );
    t.equal(answers[0].text, writer.name);
  }
  const { followers } = await cluster.settled();
  t.match(
    await followers[0].http.put('/api/kv/v1/entry/k?version=1', { data: {} }),
    { status: 409, text: 'version' },
    'errors cross too',
  );
  const { index } = await followers[0].http.get('/v1/kv/k');
  const racers = await Promise.all(
    cluster.servers.flatMap(({ http }) => [1, 2, 3].map(() => http.put(`/v1/kv/k?cas=${index}`, `${Math.random()}`))),
  );
  t.equal(racers.filter(({ json }) => json).length, 1);
});

t.test('etcd has no port, and the server port is no way to it', async (t) => {
  const [server] = cluster.servers;
  // Closed connections belong to no process, and a busy machine has megabytes of them.
  const sockets = execFileSync('ss', ['-Htuanp', 'exclude', 'time-wait'], { encoding: 'utf8', maxBuffer: 2 ** 26 });
  t.match(sockets, `pid=${server.run.child.pid},`);
  t.notMatch(sockets, `pid=${server.etcdPid},`);
  const greet = (line) => {
    const socket = connect(Number(server.address.split(':')[1]), server.host);
    socket.write(`praetor 1\n${line}\nGET /members HTTP/1.0\r\n\r\n`);
    return text(socket);
  };
  t.match(await greet('GET /members HTTP/1.0'), /^praetor 1 \w+\nthis port is for the agents of the cluster\n$/);
  t.match(
    await greet(`raft ${cluster.servers[1].id} ${server.id} ${'0'.repeat(64)}`),
    /\nthe caller lacks the cluster's secret\n$/,
  );
  t.match(
    await greet(`rpc 00000000-0000-0000-0000-000000000000 ${server.id} -`),
    /\nthe caller is not a known server\n$/,
  );
});

t.test('a member that dies is started again', async (t) => {
  const { followers } = await cluster.settled();
  const { etcdPid, http } = followers[0];
  process.kill(etcdPid, 'SIGKILL');
  t.equal((await http.put('/v1/kv/after-etcd', 'v')).status, 200);
  t.not(await waitFor(() => followers[0].etcdPid), etcdPid);
});

t.test('when the leader is killed its member dies too, requests are held, and watches go on', async (t) => {
  const { leader, followers } = await cluster.settled();
  const [a, b] = followers;
  const stop = new AbortController();
  t.teardown(() => stop.abort());
  const watch = collect(createClient({ url: a.url }).watch(KvEntry, { prefix: 'held/', signal: stop.signal }));
  const parked = b.http.get(`/v1/kv/held/a?raw&index=${(await b.http.get('/v1/kv/held/a')).index}`);
  await waitFor(() => watch.events.length);
  const { etcdPid } = leader;
  await leader.stop('SIGKILL');
  t.strictSame(
    (await Promise.all([a.http.put('/v1/kv/held/a', 'v'), b.http.get('/v1/kv/k?consistent')])).map(
      ({ status }) => status,
    ),
    [200, 200],
  );
  t.equal((await parked).text, 'v');
  await waitFor(() => watch.events.length > 1);
  t.strictSame(
    watch.events.map(({ kind }) => kind),
    ['end-of-snapshot', 'upsert'],
  );
  t.notOk(isAlive(etcdPid));
  await leader.start();
  t.equal(atob((await leader.until('/v1/kv/held/a'))[0].Value), 'v');
});

t.test('without a quorum only stale reads are served, and they say so', async (t) => {
  const { leader, followers } = await cluster.settled();
  await Promise.all(followers.map((server) => server.stop()));
  await leader.until('/v1/status/leader', (address) => address === '');
  const startedAt = performance.now();
  const refused = await Promise.all([
    leader.http.put('/v1/kv/lost', 'v'),
    leader.http.get('/v1/kv/k'),
    leader.http.get('/v1/kv/k?consistent'),
    leader.http.get('/v1/operator/raft/configuration'),
  ]);
  for (const answer of refused) t.match(answer, { status: 503, text: /^No cluster leader/ });
  t.ok(performance.now() - startedAt > 9500, 'they were held first');
  const stale = await leader.http.get('/v1/kv/held/a?raw&stale');
  t.match(stale, { text: 'v', headers: { 'x-consul-knownleader': 'false' } });
  t.ok(Number(stale.headers['x-consul-lastcontact']) > 9500);
  t.equal((await leader.http.get('/v1/operator/raft/configuration?stale')).json.Servers.length, 3);

  await leader.stop();
  await leader.start();
  t.equal((await leader.http.get('/v1/kv/held/a?stale')).status, 503, 'a server that has yet to load never says 404');
  await Promise.all(followers.map((server) => server.start()));
  await leader.until('/v1/kv/held/a');
});

t.test('the lead can be handed over, and the operator routes agree on it', async (t) => {
  const { leader, followers } = await cluster.settled();
  t.match(await followers[0].cli(`operator raft transfer-leader -id ${followers[1].id}`), { code: 0 });
  t.equal(await cluster.leader(), followers[1]);
  t.match(
    (await leader.cli('operator raft list-peers')).stdout,
    new RegExp(`${followers[1].name} +${followers[1].id} +${followers[1].address} +leader +true`),
  );
  const health = await leader.until('/v1/operator/autopilot/health');
  t.match(health, { Healthy: true, FailureTolerance: 1, Servers: Array(3).fill({ SerfStatus: 'alive', Voter: true }) });
  t.match(await leader.http.send('POST', '/v1/operator/raft/transfer-leader?id=nobody'), { status: 400 });
});

t.test('all three stop cleanly, and come back with everything', async (t) => {
  const { index } = await cluster.servers[0].http.get('/v1/kv/?keys');
  const members = cluster.servers.map(({ etcdPid }) => etcdPid);
  const results = await Promise.all(cluster.servers.map((server) => server.stop('SIGTERM')));
  t.strictSame(
    [results.map(({ code, stderr }) => [code, stderr]), members.filter(isAlive)],
    [Array(3).fill([0, '']), []],
  );
  // They remember each other, and need no address to join.
  for (const server of cluster.servers) server.args = server.args.filter((arg) => !arg.startsWith('-retry-join'));
  await Promise.all(cluster.servers.map((server) => server.start()));
  for (const { http } of cluster.servers)
    t.equal(await waitFor(async () => (await http.get('/v1/kv/?keys')).index, PATIENCE_MS), index);
});

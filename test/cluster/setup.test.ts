import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable, FREE_PORTS, launch, praetor } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { etcdFor } from '../support/etcd.js';
import { freePort } from '../support/loopback.js';
import { scratchDirectory } from '../support/server.js';

t.test("a single server's data moves into a cluster by a snapshot, and not by a change of flags", async (t) => {
  const [dataDir, cwd] = [scratchDirectory(), scratchDirectory()];
  const single = await agentFor(t, durable(dataDir));
  await single.http.put('/v1/kv/k?flags=7', 'moved');
  const before = await single.http.get('/v1/kv/k');
  await praetor(['snapshot', 'save', '-http-addr', single.address, 'single.snap'], { cwd });
  await single.stop('SIGTERM');
  const asMember = ['agent', ...FREE_PORTS, '-server', '-bootstrap-expect=3', '-bind=127.0.0.1'];
  t.match(await praetor([...asMember, '-data-dir', dataDir]), { code: 1, stderr: 'is that of a single server' });

  // These share an address and differ in their ports, and their paths do not suit a Unix socket.
  const args = () => [
    ...asMember.slice(1 + FREE_PORTS.length),
    '-data-dir',
    join(scratchDirectory(), 'a löng name '.repeat(9)),
  ];
  const first = await agentFor(t, [...args(), '-node=n0']);
  const others = await Promise.all(
    [1, 2].map((n) => agentFor(t, [...args(), `-node=n${n}`, '-retry-join', first.gossip])),
  );
  for (const { http } of [first, ...others])
    await waitFor(async () => (await http.get('/v1/kv/k')).status === 404, PATIENCE_MS);
  t.match(await praetor(['snapshot', 'restore', '-http-addr', others[0].address, 'single.snap'], { cwd }), { code: 0 });
  for (const { http } of [first, ...others]) {
    const after = await http.get('/v1/kv/k');
    t.match(after.json, [{ Flags: 7, Value: before.json[0].Value, CreateIndex: before.json[0].CreateIndex }]);
    t.ok(after.index >= before.index);
  }
});

t.test('a missing etcd gets a message that says how to install it', async (t) => {
  const result = await praetor([
    'agent',
    ...FREE_PORTS,
    '-server',
    '-bootstrap-expect=3',
    '-bind=127.0.0.1',
    '-data-dir',
    scratchDirectory(),
    '-hcl',
    'storage { etcd { binary = "no-etcd" } }',
  ]);
  t.match(result, { code: 1, stderr: /^Error: .*"no-etcd" was not found.*apt-get install etcd-server.*\n$/ });
});

t.test('servers share an external etcd over mutual TLS, find each other there, and fail over', async (t) => {
  const cwd = scratchDirectory();
  const made =
    'req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=etcd -addext subjectAltName=DNS:etcd';
  await launch('openssl', made.split(' '), { cwd }).exited;
  const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(cwd, name));
  const etcd = await etcdFor(
    t,
    [`--cert-file=${cert}`, `--key-file=${key}`, `--trusted-ca-file=${cert}`, '--client-cert-auth'],
    'https',
  );
  const settings = (prefix, identity = `cert_file = "${cert}" key_file = "${key}"`) => [
    '-hcl',
    `storage { etcd { endpoints = ["https://127.0.0.1:1", "https://${etcd.address}"] prefix = "${prefix}" ca_file = "${cert}" tls_server_name = "etcd" ${identity} } }`,
  ];
  const cluster = new TestCluster(t);
  const start = (args) => Object.assign(cluster.add(), { args }).start();
  const servers = await Promise.all(
    [1, 2, 3].map(() => start([...settings('one'), '-hcl', 'performance { rpc_hold_timeout = "30s" }'])),
  );
  const { leader, followers } = await cluster.settled();
  t.equal((await followers[0].http.put('/v1/kv/k', 'v')).status, 200);
  t.strictSame(
    servers.map(({ etcdPid }) => etcdPid),
    Array(3).fill(undefined),
  );
  t.equal((await leader.http.send('POST', `/v1/operator/raft/transfer-leader?id=${followers[0].id}`)).status, 200);

  followers[0].run.child.kill('SIGSTOP');
  t.equal((await followers[1].http.put('/v1/kv/k', 'during the pause')).status, 200);
  followers[0].run.child.kill('SIGCONT');
  t.equal((await followers[0].http.get('/v1/kv/k?raw')).text, 'during the pause');

  const [apart, anonymous] = await Promise.all([
    start(settings('two')),
    start([...settings('one', ''), '-hcl', 'performance { rpc_hold_timeout = "1s" }']),
  ]);
  t.strictSame(await apart.until('/v1/kv/?keys'), [], 'another prefix is another cluster');
  t.match(await anonymous.http.get('/v1/kv/k'), { status: 503, text: 'No cluster leader' });
});

t.test('a cluster forms although the environment names a proxy, and its gauge counts the member', async (t) => {
  const proxy = `http://127.0.0.1:${await freePort()}`;
  const variables = ['HTTP_PROXY', 'HTTPS_PROXY', 'ALL_PROXY'].flatMap((name) => [name, name.toLowerCase()]);
  const wrapper = ['env', '-u', 'NO_PROXY', '-u', 'no_proxy', ...variables.map((name) => `${name}=${proxy}`)];
  const cluster = new TestCluster(t);
  await Promise.all([1, 2, 3].map(() => cluster.add(cluster.args, wrapper).start()));
  const { leader } = await cluster.settled();
  t.equal((await leader.http.put('/v1/kv/k', 'v')).status, 200);

  const { Gauges } = (await leader.http.get('/v1/agent/metrics')).json;
  const { Value } = Gauges.find(({ Name }) => Name === 'consul.etcd.resident_bytes');
  const resident = 1024 * Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${leader.etcdPid}/status`, 'utf8'))[1]);
  t.ok(Value > resident / 2 && Value < resident * 2, `${Value} is near ${resident}`);
});

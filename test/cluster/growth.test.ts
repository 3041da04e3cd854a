import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { findEtcd } from '../../internal/cluster/etcd-binary.js';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, ROOT } from '../support/acl.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { lookUp, must } from '../support/discovery.js';
import { scratchDirectory } from '../support/server.js';

const eventually = (probe) => waitFor(probe, PATIENCE_MS);
const formatOf = ({ dataDir }) => readFileSync(join(dataDir, 'format'), 'utf8');

/** Writes one new key after another, until it is stopped. It resolves to those that were acknowledged, and the failures. */
function writeTo({ http }) {
  let isOver = false;
  const outcome = (async () => {
    const [written, failures] = [[], []];
    for (let n = 0; !isOver; n++)
      await must(http.put(`/v1/kv/w/${n}`, 'x')).then(
        () => written.push(`w/${n}`),
        (error) => failures.push(error.message) && new Promise((resolve) => setTimeout(resolve, 20)),
      );
    return { written, failures };
  })();
  return () => {
    isOver = true;
    return outcome;
  };
}

t.test(
  'a single server says that it lacks etcd, and grows into a cluster once it has it, with no request failing',
  async (t) => {
    const cluster = new TestCluster(t, []);
    const etcd = join(scratchDirectory(), 'etcd');
    const first = await cluster.add(['-bootstrap', '-hcl', `storage { etcd { binary = "${etcd}" } }`]).start();
    const client = await cluster.startClient();
    await must(first.http.put('/v1/kv/k', 'kept'));
    const before = await first.http.get('/v1/kv/k');
    const parked = client.http.get(`/v1/kv/k?index=${before.index}&wait=2m`);
    const stopWriting = writeTo(first);
    t.teardown(stopWriting);

    const second = await cluster.add().start();
    await eventually(
      () =>
        /cannot become a cluster/.test(first.log) &&
        /s1 is a single server, and cannot become a cluster: a cluster needs etcd/.test(second.log),
    );
    symlinkSync(findEtcd(undefined), etcd);
    await cluster.add().start();
    await cluster.settled();
    const { written, failures } = await stopWriting();
    t.same(failures, []);
    t.equal(existsSync(join(first.dataDir, 'rocksdb')), false);

    await must(second.http.put('/v1/kv/k', 'changed'));
    t.match((await parked).json, [{ Value: btoa('changed'), CreateIndex: before.json[0].CreateIndex }]);
    await first.stop();
    await cluster.leader();
    t.same((await second.until('/v1/kv/w/?keys')).sort(), written.sort());
    await first.start();
    await cluster.settled();
    await first.until('/v1/kv/k?stale', ([{ Value }]) => Value === btoa('changed'));
    t.match((await first.until('/v1/operator/doctor')).Servers, { length: 3 });
  },
);

t.test('a crash at any step of that loses nothing', async (t) => {
  const cluster = new TestCluster(t, []);
  const first = await cluster.add(['-bootstrap']).start();
  const stopWriting = writeTo(first);
  t.teardown(stopWriting);
  const second = await cluster.add().start();
  const steps = [
    () => existsSync(join(first.dataDir, 'etcd', 'plan.json')),
    () => first.run.stdout.includes('this server leads'),
    () => formatOf(first).includes('etcd'),
  ];
  for (const hasCome of steps) {
    // These steps take milliseconds, so the usual polling would miss them.
    for (const deadline = Date.now() + PATIENCE_MS; !hasCome() && Date.now() < deadline; )
      await new Promise((resolve) => setTimeout(resolve, 1));
    await first.stop();
    await first.start();
  }
  await cluster.settled();
  const { written } = await stopWriting();
  const stored = new Set(await second.until('/v1/kv/w/?keys'));
  t.ok(written.length > 0);
  t.same(
    written.filter((key) => !stored.has(key)),
    [],
  );
});

t.test('a server that does not vote yet passes requests on', async (t) => {
  const config = [
    '-hcl',
    DENY,
    '-hcl',
    `autopilot { server_stabilization_time = "1h" } acl { tokens { default = "${ROOT}" } }`,
  ];
  const cluster = new TestCluster(t, config);
  const first = await cluster.add(['-bootstrap', ...config]).start();
  const second = await cluster.add().start();
  await first.until('/v1/operator/raft/configuration', ({ Servers }) => Servers.length === 2);
  t.equal((await second.http.put('/v1/kv/k', 'v')).json, true);
  t.equal((await second.http.get('/v1/kv/k?raw')).text, 'v');
  t.equal((await as(second.http, 'anonymous').get('/v1/kv/k')).status, 403);
  t.equal((await second.http.get('/v1/status/leader')).json, first.address);
  t.match((await second.http.get('/v1/agent/self')).json.Config, { NodeName: 's2' });
  t.same((await lookUp(`${second.host}:18600`, 's1.node.consul')).data, [first.host]);
  t.match(await second.cli('resource get kv'), { code: 0, stdout: /\bk\b/ });
  t.match((await first.http.get('/v1/operator/raft/configuration')).json.Servers, [{ Voter: true }, { Voter: false }]);
});

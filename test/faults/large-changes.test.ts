import { randomBytes } from 'node:crypto';
import t from 'tap';
import { KV } from '../../gen/etcdserverpb/etcd_pb.js';
import { Etcd } from '../../internal/storage/etcd/client.js';
import { Keys } from '../../internal/storage/etcd/keys.js';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { kvOp } from '../support/http.js';
import { serverFor } from '../support/server.js';

const LIMITS = 'limits { txn_max_ops = 5000 txn_max_req_len = 4000000 }';
// Three servers that share a small machine can starve each other for longer than the usual timeouts.
const PATIENT = 'performance { raft_multiplier = 3 rpc_hold_timeout = "60s" }';
const hcl = `${LIMITS} ${PATIENT} autopilot { cleanup_dead_servers = false }`;
const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', hcl]).start();

const countAt = async ({ http }, prefix, mode = 'consistent') => {
  // A server that has just started may load for longer than it holds a request.
  const answer = await waitFor(
    () => http.get(`/v1/kv/${prefix}?keys&${mode}`).then((each) => each.status !== 503 && each),
    2 * PATIENCE_MS,
  );
  return answer.status === 404 ? 0 : answer.json.length;
};

/** Kills the leader once etcd holds `chunks` chunks of the change that `start` sends it, and starts it again. */
async function killHalfWay(chunks, start) {
  const { leader, followers } = await cluster.settled();
  const etcd = new Etcd({ targets: [`unix:/proc/${leader.etcdPid}/cwd/client:0`] });
  const keys = new Keys('praetor/');
  const stagedSince = async (revision) => {
    const { header, pairs } = await etcd.call(KV.method.range, { ...keys.chunksUpTo(1e15), keysOnly: true });
    return { revision: header.revision, count: pairs.filter(({ modRevision }) => modRevision > revision).length };
  };
  const { revision } = await stagedSince(0n);
  const outcome = start(leader, followers).then(
    ({ status }) => status,
    () => 'cut',
  );
  for (let answered = false; !answered && (await stagedSince(revision)).count < chunks; )
    answered = await Promise.race([outcome, false]);
  await leader.stop('SIGKILL');
  etcd.close();
  await leader.start();
  // Until it has loaded, it relays requests as a client agent does, and so cannot send a write again to a new leader.
  await waitFor(async () => (await leader.http.get('/readyz')).status === 200, 2 * PATIENCE_MS);
  return await outcome;
}

/** Resolves to every value that `look` gave on a server while `change` ran. */
async function observing(server, look, change) {
  const seen = new Set();
  let running = true;
  const watching = waitFor(async () => seen.add(await look(server)) && !running, 600_000);
  try {
    return { outcome: await change(), seen };
  } finally {
    running = false;
    await watching;
  }
}

t.test('a delete of 100,000 keys is atomic, also when the leader is killed half way', async (t) => {
  const key = (n) => `tree/${String(n).padStart(60, '0')}`;
  for (let first = 0; first < 100_000; first += 5000) {
    await cluster.servers[0].http.put(
      '/v1/txn',
      Array.from({ length: 5000 }, (_, n) => kvOp('set', key(first + n))),
    );
  }
  t.equal(await killHalfWay(2, (leader) => leader.http.del('/v1/kv/tree/?recurse')), 'cut');
  t.strictSame(await Promise.all(cluster.servers.map((server) => countAt(server, 'tree/'))), Array(3).fill(100_000));

  const { followers } = await cluster.settled();
  const ends = async ({ http }) =>
    (
      await http.put(
        '/v1/txn?stale',
        [0, 50_000, 99_999].map((n) => kvOp('get', key(n))),
      )
    ).json.Errors?.length ?? 0;
  const { outcome, seen } = await observing(followers[1], ends, () =>
    killHalfWay(2, () => followers[0].http.del('/v1/kv/tree/?recurse')),
  );
  t.equal(outcome, 200, 'a follower tries it again on the next leader');
  t.strictSame(
    [...seen].filter((missing) => missing % 3 !== 0),
    [],
  );
  t.strictSame(await Promise.all(cluster.servers.map((server) => countAt(server, 'tree/'))), [0, 0, 0]);
});

t.test('a restore of 200 MB is atomic, also when the leader is killed half way', async (t) => {
  const source = await serverFor(t);
  for (let n = 0; n < 400; n++) await source.http.put(`/v1/kv/big/${n}`, randomBytes(500_000));
  const { bytes: snapshot } = await source.http.get('/v1/snapshot');
  t.ok(snapshot.length > 200e6);
  await cluster.servers[0].http.put('/v1/kv/before', 'v');

  t.equal(await killHalfWay(100, (leader) => leader.http.put('/v1/snapshot', snapshot)), 'cut');
  t.strictSame(await Promise.all(cluster.servers.map((server) => countAt(server, ''))), [1, 1, 1]);

  const { leader, followers } = await cluster.settled();
  const { outcome, seen } = await observing(
    followers[1],
    (server) => countAt(server, '', 'stale'),
    () => followers[0].http.put('/v1/snapshot', snapshot),
  );
  t.equal(outcome.status, 200);
  t.strictSame(
    [...seen].filter((count) => count !== 1 && count !== 400),
    [],
  );
  // Now it is being moved from the log into the rows.
  await leader.stop('SIGKILL');
  await leader.start();
  const { bytes: expected } = await source.http.get('/v1/kv/big/399?raw');
  for (const server of cluster.servers)
    t.strictSame(
      [await countAt(server, ''), (await server.http.get('/v1/kv/big/399?raw')).bytes.equals(expected)],
      [400, true],
    );
});

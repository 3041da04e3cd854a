// Servers with a small heap are filled until they refuse, and must then survive all that frees room.
import { randomBytes } from 'node:crypto';
import { totalmem } from 'node:os';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
import { PATIENCE_MS, STEADY, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { gaugeOf } from '../support/quota.js';

const MIB = 2 ** 20;
const withHeap = (megabytes) => ['env', `NODE_OPTIONS=--max-old-space-size=${megabytes}`];
const PATIENT = ['-hcl', 'performance { rpc_hold_timeout = "60s" } kv { history = 10 }'];

const FILLINGS = {
  'small keys': (http, n) =>
    http.put(
      '/v1/txn',
      Array.from({ length: 128 }, (_, m) => setOp(`fill/${n}/${m}`, 'v')),
    ),
  'large values': (http, n) => http.put(`/v1/kv/fill/${n}`, randomBytes(400_000)),
};

async function fill(agents, write) {
  let next = 0;
  const writers = [...agents, ...agents].map(async ({ http }) => {
    for (;;) {
      const { status } = await write(http, next++);
      if (status !== 200) return status;
    }
  });
  return [...new Set(await Promise.all(writers))];
}

async function fillAndRecover(t, servers, writers, write) {
  const [{ http }] = servers;
  const count = async () => (await servers[0].until('/v1/kv/fill/?keys')).length;
  t.strictSame(await fill(writers, write), [507], 'filling ends in refusals');
  const keys = await count();
  for (const server of servers) await waitFor(() => /"problem":"quota".*of its quota/.test(server.log), PATIENCE_MS);
  const snapshot = (await must(http.get('/v1/snapshot'))).bytes;
  for (let round = 0; round < 2; round++) await must(http.put('/v1/snapshot', snapshot));
  t.equal(await count(), keys, 'a restore fits');
  t.equal((await must(http.get('/v1/kv/fill/?recurse'))).json.length, keys, 'so does reading everything');
  t.ok(servers.every(({ isRunning }) => isRunning));

  await Promise.all(servers.map((server) => server.stop()));
  await Promise.all(servers.map((server) => server.start()));
  t.equal(await count(), keys, 'so does a restart');
  await must(http.del('/v1/kv/fill/?recurse'));
  for (const { http } of servers) t.equal((await write(http, 0)).status, 200, 'writes work again');
  t.ok(servers.every(({ isRunning }) => isRunning));
}

for (const [kind, write] of Object.entries(FILLINGS)) {
  t.test(`one server, filled with ${kind}`, async (t) => {
    const server = await new TestCluster(t).add(['-bootstrap', ...PATIENT], withHeap(192)).start();
    await fillAndRecover(t, [server], [server], write);
  });

  t.test(`a cluster and a client agent, filled with ${kind}`, async (t) => {
    const cluster = new TestCluster(t, ['-bootstrap-expect=3', ...STEADY, ...PATIENT]);
    await Promise.all([192, 192, 1024].map((heap) => cluster.add(undefined, withHeap(heap)).start()));
    await cluster.settled();
    const largest = cluster.servers[2];
    await waitFor(
      async () => (await largest.cli(`operator raft transfer-leader -id ${largest.id}`)).code === 0,
      PATIENCE_MS,
    );
    t.equal(await gaugeOf(largest.http, 'state.quota_bytes'), 32 * MIB, 'the smallest server sets the quota');
    const client = await cluster.startClient();
    await waitFor(async () => (await largest.cli(`operator raft transfer-leader`)).code === 0, PATIENCE_MS);
    await fillAndRecover(t, cluster.servers, [...cluster.servers, client], write);
  });
}

t.test("the executable's heap is half of the machine's memory, and the quota follows", async (t) => {
  const { http } = await agentFor(t);
  const half = Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2;
  t.ok((await gaugeOf(http, 'runtime.heap_limit_bytes')) >= 0.9 * half);
  t.ok((await gaugeOf(http, 'state.quota_bytes')) >= Math.min(2048 * MIB, half / 6 - MIB));
});

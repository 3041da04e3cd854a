import { readFileSync } from 'node:fs';
import t from 'tap';
import { STEADY, TestCluster } from '../support/cluster.js';

/** Without the bound, these writes take a member past 700 MiB. */
const OVERWRITES = 600;
const BOUND_MIB = 350;

const peakMibOf = (pid) => Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) >> 10;

t.test("overwriting a large key leaves the members' memory bounded, and no server has to load again", async (t) => {
  // With an hour of history, only the compaction by bytes can be at work.
  const hcl = 'storage { etcd { history = "1h" } }';
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', ...STEADY, '-hcl', hcl]).start();
  const { leader, followers } = await cluster.settled();
  const members = cluster.servers.map(({ etcdPid }) => etcdPid);
  for (let n = 1; n <= OVERWRITES; n++) {
    const { status, text } = await leader.http.put('/v1/kv/k', String(n).padEnd(512 * 1024));
    if (status !== 200) throw new Error(`write ${n} got ${status} ${text}`);
  }
  const peaks = members.map(peakMibOf);
  t.comment(`the members' peaks were ${peaks.join(', ')} MiB`);
  t.ok(Math.max(...peaks) < BOUND_MIB);
  for (const { log } of cluster.servers) t.notMatch(log, /loaded from etcd again|could not be moved/);

  await followers[0].stop();
  await followers[0].start();
  const [{ Value }] = await followers[0].until('/v1/kv/k');
  t.equal(Number(atob(Value)), OVERWRITES, 'a member starts again from a padded log');
});

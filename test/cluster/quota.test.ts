import { statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';

t.test(
  'past its quota etcd refuses writes plainly, and is compacted and defragmented until it takes them again',
  async (t) => {
    const hcl = 'storage { etcd { quota_bytes = 134217728 history = "20s" defragment_above_bytes = 1000000 } }';
    // While a server that gossip holds to be alive does not answer, only `history` compacts. That lets the file fill.
    const slowToFail = 'gossip_lan { suspicion_mult = 1000 }';
    const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-hcl', hcl, '-hcl', slowToFail]).start();
    const { leader, followers } = await cluster.settled();
    followers[0].run.child.kill('SIGSTOP');
    let last;
    let acknowledged = -1;
    for (let n = 0; n < 1000; n++) {
      last = await leader.http.put('/v1/kv/k', String(n).padEnd(500_000));
      if (last.status !== 200) break;
      acknowledged = n;
    }
    t.match(last, { status: 500, text: 'space quota' });
    t.equal(Number((await leader.http.get('/v1/kv/k?raw&consistent')).text), acknowledged, 'reads go on');
    followers[0].run.child.kill('SIGCONT');
    await waitFor(async () => (await leader.http.put('/v1/kv/k', 'room again')).status === 200, 2 * PATIENCE_MS);
    // etcd counts its free pages only when it writes.
    const shrunk = () =>
      cluster.servers.every(({ dataDir }) => statSync(join(dataDir, 'etcd/data/member/snap/db')).size < 100e6);
    await waitFor(() => leader.http.put('/v1/kv/k', `${Date.now() >> 10}`).then(shrunk), 2 * PATIENCE_MS);
  },
);

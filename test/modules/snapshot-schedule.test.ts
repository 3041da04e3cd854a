import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { FakeClock, waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS, STEADY, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const LAST = '/api/core/v1/snapshotrun/last';

t.test('snapshots are taken on time, the newest are kept, and a restart keeps the schedule', async (t) => {
  const [directory, dataDir, clock] = [scratchDirectory(), scratchDirectory(), new FakeClock(new Date('2030-01-01Z'))];
  const options = { clock, dataDir, config: `snapshots { interval = "1h" retain = 2 directory = "${directory}" }` };
  writeFileSync(join(directory, 'mine.snap'), '');
  for (const hour of [0, 1, 2]) {
    const { http, stop } = await serverFor(t, options);
    await http.put('/v1/kv/hour', `${hour}`);
    if (hour > 0) clock.advance(3_600_000);
    await waitFor(async () => (await http.get(LAST)).json.data.time.includes(`T0${hour}`));
    await stop();
  }
  const names = readdirSync(directory);
  t.same(names, ['mine.snap', 'praetor-20300101T010000.000Z.snap', 'praetor-20300101T020000.000Z.snap']);
  const { http } = await serverFor(t);
  await must(http.put('/v1/snapshot', readFileSync(join(directory, names[2]))));
  t.equal((await http.get('/v1/kv/hour?raw')).text, '2');
});

t.test('in a cluster only the leader takes them', async (t) => {
  const cluster = await new TestCluster(t, [
    '-bootstrap-expect=3',
    ...STEADY,
    '-hcl',
    'snapshots { interval = "1s" }',
  ]).start();
  const { leader, followers } = await cluster.settled();
  const takenBy = ({ log }) => log.split('a snapshot was taken').length - 1;
  const before = followers.map(takenBy);
  const goal = takenBy(leader) + 2;
  await waitFor(() => takenBy(leader) >= goal, PATIENCE_MS);
  t.same(followers.map(takenBy), before);
  await leader.stop();
  const heir = await cluster.leader();
  await heir.until(LAST, ({ data }) => data.node === heir.name);
});

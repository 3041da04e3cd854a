import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { loadConfig } from '../../internal/config/config.js';
import { Gossip } from '../../internal/gossip/gossip.js';

t.test('a member that is still starting answers a join once it has started, and nobody blames a key', async (t) => {
  const warnings = [];
  const log = { debug() {}, info() {}, warn: (fields) => warnings.push(fields), error() {}, child: () => log };
  const config = { ...loadConfig([], 'dev').config.gossip.lan, port: 0, key: Buffer.alloc(32, 1) };
  const [early, late] = await Promise.all(
    ['early', 'late'].map((name) => Gossip.open(config, { name, datacenter: 'dc1', tags: {} }, log)),
  );
  t.teardown(() => Promise.all([early.stop(), late.stop()]));
  await early.start();
  const joining = early.join(`127.0.0.1:${late.pool.self.port}`);
  t.equal(await Promise.race([joining, sleep(200, 'waiting')]), 'waiting');
  await late.start();
  t.strictSame(await joining, ['late']);
  t.strictSame(warnings, []);
});

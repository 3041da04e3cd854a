import t from 'tap';
import { oneRound } from './one-round.js';

for (const etcd of ['managed', 'external']) {
  t.test(`a seeded run through every kind of fault finds no violation, with ${etcd} etcd`, async (t) => {
    const report = await oneRound(t, { isExternal: etcd === 'external' }, `--etcd=${etcd}`);
    for (const kind of ['append', 'forward', 'checkpointRows', 'checkpointEnd', 'takeover', 'lease'])
      t.ok(report.heldRequests[kind] > 0, `a request of the kind "${kind}" was held`);
    // Any of the others may have lost its target to a later fault.
    for (const kind of ['checkpointRows', 'checkpointEnd'])
      t.ok(report.deliveredLate[kind] > 0, `a request of the kind "${kind}" was delivered late`);
  });
}

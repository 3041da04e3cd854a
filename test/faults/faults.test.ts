import t from 'tap';
import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { faultsFor } from './faults.js';
import { ISOLATE, whyNoNamespaces } from './network.js';
import { roundLength } from './schedule.js';

const reason = whyNoNamespaces();
if (reason)
  console.error(
    `THE NETWORK IS NOT CUT in these runs, which are on loopback, because namespaces cannot be made: ${reason}`,
  );

for (const etcd of ['managed', 'external']) {
  t.test(`a seeded run through every kind of fault finds no violation, with ${etcd} etcd`, async (t) => {
    const kinds = faultsFor({ isExternal: etcd === 'external', onLoopback: reason !== undefined });
    const script = inRepository('dist/test/faults/run.js');
    const command = [
      process.execPath,
      script,
      '--seed=1',
      `--etcd=${etcd}`,
      `--faults=${roundLength(kinds)}`,
      '--trial=1',
    ];
    const [program, ...args] = reason ? [...command, '--loopback'] : [...ISOLATE, ...command];
    const run = launch(program, args);
    t.teardown(() => run.stop('SIGTERM'));
    const { code, stdout, stderr } = await run.exited;
    t.equal(code, 0, `${stderr}${stdout}`);
    const report = JSON.parse(stdout);
    t.strictSame(report.violations, []);
    t.strictSame([report.kindsOfFault, report.longFaults], [Object.keys(kinds.faults).length, 1]);
    for (const what of ['done', 'refused', 'unknown', 'consistentReads', 'watchSteps', 'resumptions', 'lockHolds'])
      t.ok(report[what] > 10, what);
    for (const kind of ['append', 'forward', 'checkpointRows', 'checkpointEnd', 'takeover', 'lease'])
      t.ok(report.heldRequests[kind] > 0, `a request of the kind "${kind}" was held`);
    // Any of the others may have lost its target to a later fault.
    for (const kind of ['checkpointRows', 'checkpointEnd'])
      t.ok(report.deliveredLate[kind] > 0, `a request of the kind "${kind}" was delivered late`);
  });
}

import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { faultsFor } from './faults.js';
import { ISOLATE, whyNoNamespaces } from './network.js';
import { roundLength } from './schedule.js';

/** Runs every kind of fault once, and checks what all such runs must show. It resolves to the report. */
export async function oneRound(t, setup, flag) {
  const reason = whyNoNamespaces();
  if (reason)
    console.error(
      `THE NETWORK IS NOT CUT in this run, which is on loopback, because namespaces cannot be made: ${reason}`,
    );
  const kinds = faultsFor({ ...setup, onLoopback: reason !== undefined });
  const script = inRepository('dist/test/faults/run.js');
  const command = [process.execPath, script, '--seed=1', flag, `--faults=${roundLength(kinds)}`, '--trial=1'];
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
  return report;
}

import t from 'tap';
import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { ISOLATE, whyNoNamespaces } from './network.js';

t.test('a seeded run through every kind of fault finds no violation', async (t) => {
  const reason = whyNoNamespaces();
  if (reason)
    console.error(
      `THE NETWORK IS NOT CUT in this run, which is on loopback, because namespaces cannot be made: ${reason}`,
    );
  const faults = reason ? 12 : 16;
  const script = inRepository('dist/test/faults/run.js');
  const command = [process.execPath, script, '--seed=1', `--faults=${faults}`];
  const [program, ...args] = reason ? [...command, '--loopback'] : [...ISOLATE, ...command, '--isolated'];
  const run = launch(program, args);
  t.teardown(() => run.stop('SIGTERM'));
  const { code, stdout, stderr } = await run.exited;
  t.equal(code, 0, `${stderr}${stdout}`);
  const report = JSON.parse(stdout);
  t.strictSame([report.violations, report.kindsOfFault], [[], faults]);
  for (const what of ['done', 'refused', 'unknown', 'consistentReads', 'watchSteps', 'resumptions', 'lockHolds'])
    t.ok(report[what] > 10, what);
});

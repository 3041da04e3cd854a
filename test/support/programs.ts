import { launch } from './binary.js';

/** Starts another project's program. It stops with the test, which shows its output if it fails. */
export function programFor(t, [program, ...args], options = {}) {
  const run = launch(program, args, { ...options, env: { PATH: `${process.env.PATH}:/usr/sbin`, ...options.env } });
  t.teardown(async () => {
    await run.stop('SIGTERM');
    if (!t.passing()) t.comment(`${program}:\n${(run.stdout + run.stderr).slice(-3000)}`);
  });
  return run;
}

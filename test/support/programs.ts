import { once } from 'node:events';
import { createServer } from 'node:net';
import { launch } from './binary.js';

/** For a program that cannot be told to take any free port. */
export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((closed) => server.close(closed));
  return port;
}

/** Starts another project's program. It stops with the test, which shows its output if it fails. */
export function programFor(t, [program, ...args], options = {}) {
  const run = launch(program, args, { ...options, env: { PATH: `${process.env.PATH}:/usr/sbin`, ...options.env } });
  t.teardown(async () => {
    await run.stop('SIGTERM');
    if (!t.passing()) t.comment(`${program}:\n${(run.stdout + run.stderr).slice(-3000)}`);
  });
  return run;
}

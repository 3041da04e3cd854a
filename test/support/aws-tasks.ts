// Runs the ECS commands as the containers of a task would.
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch } from './binary.js';

/** Starts `praetor ecs ...` among the stand-ins, in a container that is named for the command. It stops with the test. */
export function ecsFor(t, aws, args, env = {}, nodeArgs = []) {
  const container = args[0] === 'envoy-entrypoint' ? 'envoy' : args[0];
  const run = launch(process.execPath, [...nodeArgs, BINARY, 'ecs', ...args], {
    env: { ...aws.envOf(container), ...env },
  });
  t.teardown(() => run.stop());
  return run;
}

export const logged = (run, pattern) =>
  waitFor(() => {
    if (!pattern.test(run.stdout)) throw new Error(`${pattern} is not in: ${run.stdout}${run.stderr}`);
    return true;
  }, 60_000);

/** Resolves to how a program ended. */
export async function ended(run) {
  await waitFor(() => run.code !== undefined, 60_000);
  return await run.exited;
}

/** Resolves once the stand-ins have answered this many more calls of an operation. */
export function afterCalls(aws, operation, more) {
  const wanted = aws.count(operation) + more;
  return waitFor(() => aws.count(operation) >= wanted, 60_000);
}

export const running = (Name, status?) => ({
  Name,
  Type: 'NORMAL',
  KnownStatus: 'RUNNING',
  Health: status && { status },
});

/** A script for Node.js in Envoy's place. It exits with 7 on SIGTERM, and never outlives its parent for long. */
export const PROXY = `
  const parent = process.ppid;
  setInterval(() => process.ppid === parent || process.exit(1), 100);
  process.on('SIGHUP', () => console.log('proxy: SIGHUP'));
  process.on('SIGTERM', () => (console.log('proxy: SIGTERM'), process.exit(7)));
  console.log('proxy: up');
`;

// Import this first. It runs the test file again in namespaces of its own, where the only network is loopback, so that
// a program which looks for a cloud's metadata service or for updates finds nothing.
import { execFileSync, spawnSync } from 'node:child_process';
import { ISOLATE } from '../faults/network.js';

if (!process.env.PRAETOR_TEST_IS_ISOLATED) {
  // When the first process of a PID namespace ends, the kernel ends the others.
  const [program, ...args] = [
    ...ISOLATE,
    '--pid',
    '--mount-proc',
    '--kill-child',
    process.execPath,
    ...process.argv.slice(1),
  ];
  const env = { ...process.env, PRAETOR_TEST_IS_ISOLATED: '1', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  process.exit(spawnSync(program, args, { stdio: 'inherit', env }).status ?? 1);
}
execFileSync('ip', ['link', 'set', 'lo', 'up']);

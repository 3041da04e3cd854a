import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { VERSION } from '../../internal/lib/process/package.js';
import { launch } from './binary.js';
import { inRepository } from './repository.js';

export const TOP_FOLDER = `praetor-${VERSION}-linux-x64`;
export const ARCHIVE = `${TOP_FOLDER}.tar.gz`;
export const DEB = `praetor_${VERSION.replaceAll('-', '~')}_amd64.deb`;

/** A minimal Debian, from scripts/get-image-base.sh. */
export const BASE = inRepository('node_modules/.cache/image-base.tar');

/** Resolves to what the program printed, and rejects with that if it fails. */
export async function outputOf([program, ...args], options = {}) {
  const { code, stdout, stderr } = await launch(program, args, options).exited;
  if (code !== 0) throw new Error(`${[program, ...args].join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/**
 * For a test that deploys what is in release/. It checks the prerequisites, and runs the test file again in network,
 * mount and PID namespaces of its own, so that no mount or process can outlive it. It returns only in that second run.
 */
export function enterNamespaces(programs, needed = [BASE]) {
  if (process.env.IN_NAMESPACES) return;
  process.env.PATH += ':/usr/sbin:/sbin';
  const absent = (program) => spawnSync('sh', ['-c', 'command -v "$0"', program]).status !== 0;
  const missing = [
    ...(process.getuid() === 0 ? [] : ['root']),
    ...['unshare', ...programs].filter(absent).map((program) => `${program} on PATH`),
    ...[...needed, inRepository('release', ARCHIVE), inRepository('release', DEB)].filter((file) => !existsSync(file)),
  ];
  if (missing.length > 0) throw new Error(`this test needs ${missing.join(', ')}. See "Testing" in docs/install.md`);
  // The shell stays as PID 1, and reaps the orphans.
  const command = ['sh', '-c', '"$@"; exit $?', 'sh', ...process.argv];
  const { status } = spawnSync('unshare', ['--net', '--pid', '--mount-proc', '--kill-child', ...command], {
    env: { ...process.env, IN_NAMESPACES: '1' },
    stdio: 'inherit',
  });
  process.exit(status ?? 1);
}

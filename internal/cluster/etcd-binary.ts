// Finds the etcd executable, checks it, and says what environment it runs in.
import { execFile } from 'node:child_process';
import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, PraetorError, shortened } from '../lib/errors.js';
import { PACKAGE_ROOT } from '../lib/process/package.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { checkEtcdVersion, type EtcdVersion } from './etcd-version.js';

const VERSION_TIMEOUT_MS = 30_000;

/**
 * What the member must not inherit. etcd reads its flags from ETCD_ variables too, and would tell systemd that the
 * server is ready. Go's HTTP and gRPC clients would send its traffic to a proxy, although that is all on Unix sockets.
 */
const NOT_INHERITED =
  /^(ETCD_(?!UNSUPPORTED_ARCH$).*|PRAETOR_ETCD_PASSWORD|PRAETOR_POSTGRES_URL|NOTIFY_SOCKET|.*_PROXY)$/i;

export function etcdEnvironment(): NodeJS.ProcessEnv {
  const inherited = Object.entries(process.env).filter(([name]) => !NOT_INHERITED.test(name));
  // By default Go lets the heap grow to twice what is live. A memory limit would instead make a large state thrash.
  return { GOGC: '50', ...Object.fromEntries(inherited) };
}

/** The full path of the etcd executable. With none configured, a release archive's own comes before PATH. */
export function findEtcd(configured: string | undefined, packageRoot = PACKAGE_ROOT): string {
  const bundled = join(packageRoot, 'libexec', 'etcd');
  const binary = configured ?? (existsSync(bundled) ? bundled : 'etcd');
  const candidates = binary.includes('/')
    ? [resolve(binary)]
    : (process.env.PATH ?? '').split(delimiter).map((folder) => resolve(folder, binary));
  const found = candidates.find(isExecutable);
  if (found) return found;
  throw new PraetorError(
    'failed_precondition',
    `a cluster needs etcd 3.4 or later, and "${binary}" was not found, or is not executable. On Debian or Ubuntu: apt-get install etcd-server ` +
      '(its own service is not needed: systemctl disable --now etcd). Or name it in storage.etcd.binary, or use an ' +
      'existing cluster with storage.etcd.endpoints',
  );
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** Rejects if it is a version that Praetor must not run on. */
export async function versionOfBinary(binary: string, log: Logger): Promise<EtcdVersion> {
  const options = { env: etcdEnvironment(), timeout: VERSION_TIMEOUT_MS };
  const { stdout } = await promisify(execFile)(binary, ['--version'], options).catch((cause: unknown) => {
    const reason = shortened(messageOf(cause).trim().replaceAll('\n', ' '), 500);
    throw new PraetorError('failed_precondition', `${binary} cannot be run as etcd: ${reason}`, { cause });
  });
  return checkEtcdVersion(/^etcd Version: (.*)$/m.exec(stdout)?.[1] ?? stdout.trim(), binary, log);
}

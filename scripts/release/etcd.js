// Chooses and checks the etcd that a release packs.
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import semver from 'semver';
import { whyNotPortable } from './elf.js';
import { ReleaseError } from './error.js';
import { findOnPath, run } from './programs.js';
import { REPOSITORY } from './repository.js';

const ADVICE = "Unpack the etcd project's own linux-amd64 archive of 3.5.3 or later, and pass its etcd to --etcd";

/** Relative to the executable's folder: in the etcd project's archives, and in Debian's package. */
const NOTICE_FILES = ['NOTICE', '../share/doc/etcd-server/copyright'];

export function chooseEtcd(program = findOnPath('etcd') ?? fetchDebianEtcd()) {
  const [, version] = /^etcd Version: (\S+)/m.exec(run(resolve(program), ['--version'])) ?? [];
  if (!semver.valid(version)) throw new ReleaseError(`${program} is not etcd. ${ADVICE}`);
  if (semver.lt(version, '3.4.0'))
    throw new ReleaseError(`${program} is etcd ${version}, and Praetor needs 3.4 or later. ${ADVICE}`);
  if (semver.satisfies(version, '>=3.5.0-0 <3.5.3', { includePrerelease: true }))
    throw new ReleaseError(`${program} is etcd ${version}, which can corrupt its data. ${ADVICE}`);
  if (semver.lt(version, '3.5.0'))
    console.warn(
      `warning: etcd ${version} is past its end of life, and gets no security fixes. Pass a later one to --etcd`,
    );

  const path = realpathSync(program);
  const reason = whyNotPortable(path);
  if (reason) throw new ReleaseError(`${path} ${reason}, so it cannot be packed. ${ADVICE}`);
  const notices = NOTICE_FILES.map((file) => join(dirname(path), file)).filter(existsSync);
  return { path, version, notices: notices.map((file) => readFileSync(file, 'utf8')) };
}

function fetchDebianEtcd() {
  const fetched = join(REPOSITORY, 'node_modules/.bin/etcd');
  if (existsSync(fetched)) return fetched;
  if (!findOnPath('apt-get')) throw new ReleaseError(`there is no etcd on PATH. ${ADVICE}`);
  console.log("There is no etcd on PATH, so Debian's is fetched");
  run('sh', [join(REPOSITORY, 'scripts/get-etcd.sh')]);
  return fetched;
}

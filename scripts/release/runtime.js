// Chooses and checks the Node.js that a release packs.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import semver from 'semver';
import { whyNotPortable } from './elf.js';
import { ReleaseError } from './error.js';
import { run } from './programs.js';
import { MANIFEST } from './repository.js';

const ADVICE =
  "Unpack the Node.js project's own linux-x64 archive of a supported version, and pass its bin/node to --node";

/** By major version, from the Node.js project's release schedule. */
const END_OF_LIFE = { 20: '2026-04-30', 22: '2027-04-30', 24: '2028-04-30', 25: '2026-06-01', 26: '2029-04-30' };

/** Relative to the executable's folder: in the Node.js project's archives, and in distributions' packages. */
const LICENSE_FILES = ['../LICENSE', '../share/doc/nodejs/LICENSE', '../share/doc/node/LICENSE'];

export function chooseRuntime(program = process.execPath, licenseFile = undefined) {
  // The program may be a version manager's shim, so it is asked where the real executable is.
  const answer = run(program, ['--print', 'process.version + " " + process.execPath']);
  const [, version, path] = /^v(\S+) (.+)$/m.exec(answer) ?? [];
  if (!semver.valid(version)) throw new ReleaseError(`${program} is not Node.js. ${ADVICE}`);
  if (!semver.satisfies(version, MANIFEST.engines.node))
    throw new ReleaseError(`${program} is Node.js ${version}, and Praetor needs ${MANIFEST.engines.node}. ${ADVICE}`);

  const endOfLife = END_OF_LIFE[semver.major(version)];
  if (endOfLife && Date.now() > Date.parse(endOfLife))
    console.warn(
      `warning: Node.js ${version} reached its end of life on ${endOfLife}, and gets no security fixes. Pass a later one to --node`,
    );

  const reason = whyNotPortable(path);
  if (reason) throw new ReleaseError(`${path} ${reason}, so it cannot be packed. ${ADVICE}`);
  return { path, version, license: readLicense(path, licenseFile) };
}

function readLicense(path, licenseFile) {
  const candidates = licenseFile ? [licenseFile] : LICENSE_FILES.map((file) => join(dirname(path), file));
  const license = candidates
    .filter(existsSync)
    .map((file) => readFileSync(file, 'utf8'))
    .find((text) => text.includes('Node.js is licensed'));
  if (license) return license;
  throw new ReleaseError(
    `the licence of Node.js must be shipped with it, and is not in ${candidates.join(' or ')}. Pass its LICENSE file to --node-license`,
  );
}

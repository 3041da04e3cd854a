// Builds the .deb from the archive's top folder, which it installs as /usr/lib/praetor.
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { isElf } from './elf.js';
import { ReleaseError } from './error.js';
import { filesIn, install, normalizeModes } from './files.js';
import { findOnPath, run } from './programs.js';
import { MANIFEST, REPOSITORY } from './repository.js';

const CONFFILE = 'etc/praetor.d/praetor.hcl';

export function checkDebianTools() {
  const missing = ['dpkg-deb', 'dpkg-shlibdeps', 'readelf'].filter((name) => !findOnPath(name));
  if (missing.length > 0)
    throw new ReleaseError(
      `${missing.join(', ')} not found. Build on Debian or Ubuntu, after: apt-get install dpkg-dev`,
    );
}

/** Moves the tree into the package, and returns the package's path. */
export function writeDebianPackage({ tree, work }) {
  const root = join(work, 'debian/praetor');
  const at = (path) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    return join(root, path);
  };
  install(join(tree, 'share/praetor.hcl'), at(CONFFILE));
  // Before Debian 13, the packaging tools look for units only in /lib.
  install(join(tree, 'share/praetor.service'), at('lib/systemd/system/praetor.service'));
  install(join(tree, 'THIRD-PARTY-NOTICES.txt'), at('usr/share/doc/praetor/copyright'));
  renameSync(tree, at('usr/lib/praetor'));
  symlinkSync('../lib/praetor/bin/praetor', at('usr/bin/praetor'));
  symlinkSync('../../../lib/praetor/docs', at('usr/share/doc/praetor/manual'));

  const files = filesIn(root);
  // In Debian's ordering a tilde sorts before the release itself, as a hyphen does in a semantic version.
  const version = MANIFEST.version.replaceAll('-', '~');
  const control = {
    Package: 'praetor',
    Version: version,
    Architecture: 'amd64',
    Maintainer: 'The Praetor authors',
    'Installed-Size': files.reduce((sum, file) => sum + Math.ceil(statSync(file).size / 1024), 0),
    Depends: `${libraryDependencies(files.filter(isElf), work)}, init-system-helpers, passwd`,
    Section: 'net',
    Priority: 'optional',
    Description: `${MANIFEST.description}\n The server, the client agent and the command line, with their own Node.js and etcd.`,
  };
  const fields = Object.entries(control).map(([field, value]) => `${field}: ${value}\n`);
  const md5sums = files.map(
    (file) => `${createHash('md5').update(readFileSync(file)).digest('hex')}  ${relative(root, file)}\n`,
  );
  writeFileSync(at('DEBIAN/control'), fields.join(''));
  writeFileSync(at('DEBIAN/md5sums'), md5sums.join(''));
  writeFileSync(at('DEBIAN/conffiles'), `/${CONFFILE}\n`);
  for (const script of ['postinst', 'prerm', 'postrm'])
    install(join(REPOSITORY, 'deploy/debian', script), at(`DEBIAN/${script}`), 0o755);
  normalizeModes(root);

  const deb = join(work, `praetor_${version}_amd64.deb`);
  // Every dpkg reads gzip. Older ones lack zstd, and xz takes several times as long.
  run('dpkg-deb', ['--root-owner-group', '-Zgzip', '-z6', '--build', root, deb]);
  return deb;
}

/** The packages, with their oldest versions, that provide every symbol that the binaries import. */
function libraryDependencies(binaries, work) {
  // dpkg-shlibdeps runs only in a source package.
  writeFileSync(join(work, 'debian/control'), 'Source: praetor\n\nPackage: praetor\nArchitecture: amd64\n');
  return /^shlibs:Depends=(.+)$/m.exec(run('dpkg-shlibdeps', ['-O', ...binaries], { cwd: work }))[1];
}

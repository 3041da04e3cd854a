import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);

/** This package's folder, whether the code runs from its source, from dist/ or from the executable's bundle. */
export const PACKAGE_ROOT = dirname(require.resolve('praetor/package.json'));

export const VERSION: string = require('praetor/package.json').version;

/** The release of Consul whose API Praetor serves. */
export const COMPATIBLE_VERSION = '1.16.0';

/**
 * The version that Consul's API reports. Tools compare it with Consul's releases, so Praetor's own is build metadata.
 * Nomad takes the letters "ent" there for Consul Enterprise.
 */
export const API_VERSION = `${COMPATIBLE_VERSION}+praetor.${VERSION.replace(/ent/gi, 'e-nt')}`;

/** The commit that the package was built from. */
export function revision(): string {
  try {
    return readFileSync(join(PACKAGE_ROOT, 'dist/bundle/revision'), 'utf8').trim();
  } catch {
    return 'unknown';
  }
}

/** A member's tag "build" is VERSION:REVISION. */
export function versionInBuild(build = ''): string {
  return build.replace(/:.*/, '');
}

import { createRequire } from 'node:module';
import { dirname } from 'node:path';

const require = createRequire(import.meta.url);

/** This package's folder, whether the code runs from its source, from dist/ or from the executable's bundle. */
export const PACKAGE_ROOT = dirname(require.resolve('praetor/package.json'));

export const VERSION: string = require('praetor/package.json').version;

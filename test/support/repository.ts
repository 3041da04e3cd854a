import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../internal/lib/process/package.js';

/** Tests run from dist, or from their source. */
export const inRepository = (...path) => join(PACKAGE_ROOT, ...path);

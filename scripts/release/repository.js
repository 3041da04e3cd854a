import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url));

export const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

export const MANIFEST = readJson(REPOSITORY, 'package.json');

/** Each locked package's entry, by its folder, such as `node_modules/pino`. */
export const LOCKED_PACKAGES = readJson(REPOSITORY, 'package-lock.json').packages;

// Loads the bundle that scripts/build-tests.js writes, with what V8 compiled of it during the build.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

const BUNDLE = new URL('modules.js', import.meta.url);
export const COMPILED = new URL('modules.v8', import.meta.url);

export const script = new Script(readFileSync(BUNDLE, 'utf8'), {
  filename: fileURLToPath(BUNDLE),
  cachedData: existsSync(COMPILED) ? readFileSync(COMPILED) : undefined,
});

const loaded = { exports: {} };
script.runInThisContext()(loaded, createRequire(BUNDLE), BUNDLE.href);

/** By name, functions that resolve to a module's exports. */
export const { modules } = loaded.exports;

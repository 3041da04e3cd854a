// The executable runs from one file that `npm run build` bundles, with V8's compiled code beside it. Loading and
// compiling some 600 files one by one would be most of an agent's start, and most of a short command.
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';
import type { main } from './main.js';

const require = createRequire(import.meta.url);
// Importing it would load its streams and promises too.
const { existsSync, readFileSync }: typeof import('node:fs') = require('node:fs');

/** An agent runs far more of the code than any other command, so each has its own compiled code. */
export type Purpose = 'agent' | 'commands';

export interface Bundle {
  readonly main: typeof main;
  readonly script: Script;
}

export const BUNDLE = new URL('../../bundle/praetor.js', import.meta.url);

export function compiledCodeOf(purpose: Purpose): URL {
  return new URL(`${purpose}.v8`, BUNDLE);
}

/** V8 ignores cached code from another V8 version, and compiles as usual. */
export function loadBundle(purpose: Purpose): Bundle {
  const compiled = compiledCodeOf(purpose);
  const script = new Script(readFileSync(BUNDLE, 'utf8'), {
    filename: fileURLToPath(BUNDLE),
    cachedData: existsSync(compiled) ? readFileSync(compiled) : undefined,
  });
  const module = { exports: {} as Pick<Bundle, 'main'> };
  script.runInThisContext()(module, require, BUNDLE.href);
  return { main: module.exports.main, script };
}

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchDirectory } from './server.js';

/** Arguments for Node.js that hide the packages that match, as if they were not installed, and a list of the tries to load them. */
export function withoutPackages(pattern) {
  const [preload, tries] = ['preload.cjs', 'tries'].map((name) => join(scratchDirectory(), name));
  writeFileSync(tries, '');
  writeFileSync(
    preload,
    `const Module = require('node:module'), load = Module._load;
    Module._load = (name, ...rest) => {
      if (!${pattern}.test(name)) return load(name, ...rest);
      require('node:fs').appendFileSync(${JSON.stringify(tries)}, name + '\\n');
      return load('@not-installed/sdk', ...rest);
    };`,
  );
  return { nodeArgs: ['--require', preload], tried: () => readFileSync(tries, 'utf8') };
}

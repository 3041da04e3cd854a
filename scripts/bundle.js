// Bundles the executable into dist/cmd. Loading some 600 files one by one would be most of an agent's start.
import { readFileSync, rmSync } from 'node:fs';
import { build } from 'esbuild';

/** What every agent loads. Other packages are loaded when they are used, from node_modules. */
const BUNDLED = [
  '@bufbuild/protobuf',
  'dns-packet',
  'fastest-levenshtein',
  'find-my-way',
  'jsonc-parser',
  'lru-cache',
  'sorted-btree',
  'ulid',
];

const { dependencies, optionalDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));

rmSync('dist/cmd', { recursive: true, force: true });
await build({
  entryPoints: { praetor: 'cmd/praetor.ts', worker: 'internal/cluster/switchboard/worker.ts' },
  outdir: 'dist/cmd',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  mainFields: ['module', 'main'],
  external: Object.keys({ ...dependencies, ...optionalDependencies }).filter((name) => !BUNDLED.includes(name)),
  // For the CommonJS among them.
  banner: {
    js: "import { createRequire as __require$ } from 'node:module'; const require = __require$(import.meta.url);",
  },
  logLevel: 'warning',
});

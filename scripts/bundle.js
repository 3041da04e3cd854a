// Writes dist/bundle, which internal/cli/bundle.ts loads.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';
import { BUNDLE } from '../dist/internal/cli/bundle.js';
import { withOneWrapperKey } from './module-wrappers.js';

/** What every agent loads. Other packages are loaded when they are used, from node_modules. */
const BUNDLED = [
  '@bufbuild/protobuf',
  'dns-packet',
  'fastest-levenshtein',
  'find-my-way',
  'jsonc-parser',
  'lru-cache',
  'pino',
  'sorted-btree',
  'ulid',
];

const { dependencies, optionalDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));

const { outputFiles } = await build({
  entryPoints: ['dist/internal/cli/main.js'],
  write: false,
  bundle: true,
  format: 'cjs',
  platform: 'node',
  target: 'node20',
  mainFields: ['module', 'main'],
  external: Object.keys({ ...dependencies, ...optionalDependencies }).filter((name) => !BUNDLED.includes(name)),
  supported: { 'dynamic-import': false },
  define: { 'import.meta.url': 'importMetaUrl' },
  banner: { js: '(function (module, require, importMetaUrl) { "use strict";' },
  footer: { js: '})' },
  logLevel: 'warning',
});

rmSync('dist/bundle', { recursive: true, force: true });
mkdirSync('dist/bundle');
writeFileSync(BUNDLE, withOneWrapperKey(outputFiles[0].text));

// A copy of the source without its history has no revision.
const head = spawnSync('git', ['--git-dir=.git', 'rev-parse', '--short=8', 'HEAD'], { encoding: 'utf8' });
if (head.status === 0) writeFileSync('dist/bundle/revision', head.stdout);

for (const purpose of ['agent', 'commands']) {
  const { status, stderr } = spawnSync(process.execPath, ['scripts/warm-up.js', purpose], { timeout: 60_000 });
  if (status !== 0) console.warn(`No compiled code was kept for "${purpose}", which will start slower:\n${stderr}`);
}

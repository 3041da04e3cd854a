// Strips the tests' types into dist. Their imports of the product and of tap are led to one bundle, since loading 700
// files one by one, in each of a hundred processes, would take longer than most of the tests do.
import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { build } from 'esbuild';
import { withOneWrapperKey } from './module-wrappers.js';

const FOLDERS = ['test', 'examples'];
const OUT = 'dist/test/bundle';
/** Imports of these packages are led to the bundle too. */
const SHARED = /^(praetor|tap|@bufbuild\/protobuf)(\/|$)/;
/** The dependencies that many tests load. The others stay in node_modules. */
const BUNDLED =
  /^(@bufbuild\/protobuf|@connectrpc\/.*|@peculiar\/.*|dns-packet|find-my-way|jsonc-parser|lru-cache|pino|reflect-metadata|sorted-btree|ulid)$/;

for (const folder of FOLDERS) rmSync(`dist/${folder}`, { recursive: true, force: true });
await bundle(await compileTests());
execFileSync(process.execPath, [`${OUT}/prepare.js`]);

/** Resolves to the modules that the tests want of the bundle, each as its name and how it is imported. */
async function compileTests() {
  const wanted = new Map();
  const redirect = ({ path, kind, resolveDir }) => {
    if (kind === 'entry-point') return undefined;
    const file = path.startsWith('.') && relative('.', join(resolveDir, path));
    if (file ? FOLDERS.includes(file.split('/')[0]) : !SHARED.test(path)) return { path, external: true };
    const name = file || `${path}.js`;
    wanted.set(name, file ? `./dist/${file}` : path);
    const from = join('dist', relative('.', resolveDir));
    return { path: `./${relative(from, join(OUT, 'exports', name))}`, external: true };
  };
  await build({
    entryPoints: FOLDERS.map((folder) => `${folder}/**/*.ts`),
    outbase: '.',
    outdir: 'dist',
    bundle: true,
    format: 'esm',
    platform: 'node',
    sourcemap: true,
    logLevel: 'warning',
    plugins: [{ name: 'redirect', setup: ({ onResolve }) => onResolve({ filter: /./ }, redirect) }],
  });
  return wanted;
}

/** A module in it is evaluated only when it is asked for. */
async function bundle(wanted) {
  const { dependencies, optionalDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  const loaders = [...wanted].map(([name, path]) => `'${name}': () => import('${path}')`);
  const { outputFiles } = await build({
    stdin: { contents: `export const modules = { ${loaders.join()} };`, resolveDir: '.' },
    write: false,
    bundle: true,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    external: Object.keys({ ...dependencies, ...optionalDependencies }).filter((name) => !BUNDLED.test(name)),
    alias: { 'async-hook-domain': `./${OUT}/no-domain.js` },
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': 'importMetaUrl' },
    banner: { js: '(function (module, require, importMetaUrl) { "use strict";' },
    footer: { js: '})' },
    logLevel: 'warning',
  });
  writeFileSync(`${OUT}/modules.js`, withOneWrapperKey(outputFiles[0].text));
}

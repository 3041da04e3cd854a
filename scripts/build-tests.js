// Strips the tests' types into dist, where they import the built code. Loading TypeScript in each of a hundred
// processes would take longer than the tests do.
import { readdirSync, rmSync } from 'node:fs';
import { build } from 'esbuild';

const folders = ['test', 'examples'];
const sources = folders.flatMap((folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => `${folder}/${name}`),
);

for (const folder of folders) rmSync(`dist/${folder}`, { recursive: true, force: true });
await build({ entryPoints: sources, outbase: '.', outdir: 'dist', sourcemap: true, logLevel: 'warning' });

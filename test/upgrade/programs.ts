// Runs a program as a user's project would, with one build as its package "praetor".
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { build as compile } from 'esbuild';
import { launch } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

export async function launchWith(build, source, args) {
  const project = scratchDirectory();
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(build.root, join(project, 'node_modules/praetor'));
  symlinkSync(join(build.root, 'node_modules/@bufbuild'), join(project, 'node_modules/@bufbuild'));
  const outfile = join(project, 'main.mjs');
  await compile({ entryPoints: [source], outfile, bundle: true, packages: 'external', format: 'esm' });
  return launch(build.node, [outfile, ...args]);
}

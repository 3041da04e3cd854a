// Type-checks the built-in modules, the log for PostgreSQL and the sync with Kubernetes as another team's would be: against the built declarations of the package "praetor",
// and not against the platform's source. So they can use nothing of the platform that is not published.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative } from 'node:path';

const SOURCES = ['internal/modules', 'internal/postgres', 'internal/kubernetes'];
const COPY = 'dist/module-check';

rmSync(COPY, { recursive: true, force: true });
const files = SOURCES.flatMap((source) => readdirSync(source, { recursive: true }).map((name) => [source, name]));
for (const [source, name] of files.filter(([, each]) => each.endsWith('.ts'))) {
  const [from, to] = [join(source, name), join(COPY, source, name)];
  const redirect = (whole, start, specifier) => {
    const target = join(dirname(from), specifier);
    if (target.startsWith(source)) return whole;
    if (['sdk/authoring.js', 'sdk/log.js'].includes(target)) return `${start}'praetor'`;
    if (target === 'sdk/types.js') return `${start}'praetor/types'`;
    // A team would have libraries, and generated code, of its own.
    if (/^(gen|internal\/lib)\//.test(target)) return `${start}'${relative(dirname(to), join('dist', target))}'`;
    throw new Error(`${from} imports ${target}, which is no part of the SDK`);
  };
  mkdirSync(dirname(to), { recursive: true });
  writeFileSync(to, readFileSync(from, 'utf8').replace(/(from |import\()'(\.[^']+)'/g, redirect));
}
const compilerOptions = { noEmit: true, incremental: false, rootDir: '.', outDir: 'unused' };
const config = { extends: '../../tsconfig.json', compilerOptions, include: ['.'], exclude: [] };
writeFileSync(join(COPY, 'tsconfig.json'), JSON.stringify(config));

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
process.exitCode = spawnSync(process.execPath, [tsc, '-p', COPY], { stdio: 'inherit' }).status ?? 1;

// A release's scaffold and example, with their own tests, against the present package.
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import t from 'tap';
import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';
import { buildOf, RELEASES } from './releases.js';

const MODULES = inRepository('node_modules');
const env = { PATH: [join(MODULES, '.bin'), process.env.PATH].join(delimiter), NODE_TEST_CONTEXT: undefined };

function install(project) {
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(inRepository(), join(project, 'node_modules/praetor'));
  for (const name of readdirSync(MODULES)) symlinkSync(join(MODULES, name), join(project, 'node_modules', name));
}

for (const release of RELEASES) {
  const { root, command } = buildOf(release);

  t.test(`the scaffold of ${release.version}`, async (t) => {
    const cwd = scratchDirectory();
    t.match(await launch(command[0], [command[1], 'init', 'banner'], { cwd }).exited, { code: 0 });
    install(join(cwd, 'banner'));
    t.match(await launch('npm', ['test'], { cwd: join(cwd, 'banner'), env }).exited, { code: 0, stdout: /pass 1/ });
  });

  t.test(`the example of ${release.version}`, async (t) => {
    const cwd = scratchDirectory();
    for (const part of ['examples', 'test/package/example.test.ts'])
      cpSync(join(root, part), join(cwd, part), { recursive: true });
    // The release's own file finds the root through its internal code.
    mkdirSync(join(cwd, 'test/support'));
    writeFileSync(join(cwd, 'test/support/repository.ts'), "export const inRepository = (...path) => path.join('/');");
    writeFileSync(join(cwd, 'package.json'), '{"type": "module"}');
    install(cwd);
    t.match(await launch('tsc', ['-p', 'examples', '--noEmit', '--skipLibCheck'], { cwd, env }).exited, { code: 0 });
    const tested = await launch(process.execPath, ['--import', 'tsx', 'test/package/example.test.ts'], { cwd, env })
      .exited;
    t.match(tested, { code: 0, stdout: /^ok 1 - the example/m });
  });
}

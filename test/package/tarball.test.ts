import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable, launch } from '../support/binary.js';
import { httpClient } from '../support/http.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';

const root = inRepository();
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

// The dependencies are linked in, so that the test needs no registry and sees only what the manifest declares.
t.test('outside the checkout, the packed agent serves and the example compiles and runs', async (t) => {
  const cwd = scratchDirectory();
  const run = async (program, ...args) => t.match(await launch(program, args, { cwd }).exited, { code: 0 }, program);
  const installed = join(cwd, 'node_modules/praetor');
  mkdirSync(installed, { recursive: true });
  await run('npm', 'pack', '--ignore-scripts', '--offline', root);
  await run('tar', '-xzf', `praetor-${manifest.version}.tgz`, '-C', installed, '--strip-components=1');
  const optional = Object.keys(manifest.optionalDependencies).filter((name) =>
    existsSync(join(root, 'node_modules', name)),
  );
  for (const name of [...Object.keys(manifest.dependencies), ...optional, '@types/node']) {
    mkdirSync(dirname(join(cwd, 'node_modules', name)), { recursive: true });
    symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name));
  }

  const { http } = await agentFor(t, durable(join(cwd, 'data')), join(installed, manifest.bin.praetor));
  await http.put('/v1/kv/a', 'packed');
  t.equal((await http.get('/v1/kv/a?raw')).text, 'packed');

  cpSync(join(root, 'examples'), cwd, { recursive: true });
  writeFileSync(join(cwd, 'package.json'), '{"type": "module"}');
  writeFileSync(join(cwd, 'ports.hcl'), 'ports { http = 0 grpc = 0 }');
  await run(process.execPath, join(root, 'node_modules/typescript/bin/tsc'));
  const example = launch(process.execPath, ['backups/main.js', 'ports.hcl'], { cwd });
  t.teardown(() => example.stop());
  const api = httpClient(await waitFor(() => /http:\/\/[^/]+/.exec(example.stdout)?.[0], 60_000));
  await api.put('/api/ops/v1/backup/nightly', { data: { database: 'orders' } });
  await waitFor(async () => (await api.get('/api/ops/v1/backuprun')).json.resources.length);
  t.equal((await example.stop('SIGTERM')).code, 0);
});

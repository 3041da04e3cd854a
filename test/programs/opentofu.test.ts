import '../support/isolated.js';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { rule } from '../support/acl.js';
import { launch } from '../support/binary.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { scratchDirectory } from '../support/server.js';

t.test('it keeps its state in a key, and locks it while it applies', async (t) => {
  const { root, grant, address } = await fleetFor(t);
  const { token } = await grant(rule('key_prefix', 'tofu/', 'write') + rule('session_prefix', '', 'write'));
  const cwd = scratchDirectory();
  const main = {
    terraform: { backend: { consul: { address, scheme: 'http', path: 'tofu/state' } } },
    resource: {
      terraform_data: {
        slow: {
          // A state over 512 KiB is stored in several keys.
          input: 'x'.repeat(400_000),
          provisioner: { 'local-exec': { command: 'touch started; until [ -e finish ]; do sleep 0.1; done' } },
        },
      },
    },
  };
  writeFileSync(join(cwd, 'main.tf.json'), JSON.stringify(main));
  writeFileSync(join(cwd, 'cli.tfrc'), '');
  const env = { HOME: cwd, CONSUL_HTTP_TOKEN: token, TF_CLI_CONFIG_FILE: join(cwd, 'cli.tfrc') };
  const tofu = (...args) => launch('tofu', [...args, '-no-color'], { cwd, env }).exited;
  t.match(await tofu('init'), { code: 0 });

  const applying = tofu('apply', '-auto-approve');
  await eventually(() => existsSync(join(cwd, 'started')));
  t.match((await root.get('/v1/kv/tofu/state/.lock')).json, [{ Session: /./ }]);
  t.match(await tofu('plan'), { code: 1, stderr: 'Error acquiring the state lock' });
  writeFileSync(join(cwd, 'finish'), '');
  t.equal((await applying).code, 0);

  t.match(await tofu('plan'), { code: 0, stdout: 'No changes' });
  t.match((await root.get('/v1/kv/tofu/state?raw')).json, { chunks: [String, String] });
  t.equal((await root.get('/v1/kv/tofu/state/.lock')).status, 404);
});

import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import t from 'tap';
import { Secrets } from '../../internal/sync/secrets.js';
import { waitFor } from '../../sdk/testing.js';
import { listening, must } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { onKey, siteFor } from '../support/sync.js';

const template = (text) => JSON.stringify(`{{ ${text} }}`);
const fromVault = (path, field) => template(`with secret "${path}" }}{{ .Data.${field} }}{{ end`);

/** It has both versions of the KV engine, and a wrapped token that can be used once. */
async function vaultFor(t) {
  const asked = [];
  const answers = {
    'sys/internal/ui/mounts/kv/app': { data: { path: 'kv/', options: { version: '2' } } },
    'kv/data/app': { data: { data: { password: 'hush-vault-2' } } },
    'old/app': { data: { password: 'hush-vault-1' } },
    'auth/token/renew-self': { auth: { lease_duration: 1 } },
  };
  const server = createServer(({ url, headers: { 'x-vault-token': token } }, response) => {
    const path = url.slice('/v1/'.length);
    const unwraps = path === 'sys/wrapping/unwrap' && token === 'hush-wrapped' && !asked.includes(path);
    const answer = unwraps ? { auth: { client_token: 'hush-token' } } : token === 'hush-token' && answers[path];
    asked.push(path);
    response.writeHead(answer ? 200 : 403).end(JSON.stringify(answer || { errors: ['permission denied'] }));
  });
  return { asked, address: `http://127.0.0.1:${await listening(t, server)}` };
}

t.test("a provider's secrets reach Terraform, and no log, event, plan or lasting file", async (t) => {
  const [{ url, http }, vault] = [await serverFor(t), await vaultFor(t)];
  const { spawned, task, terraform, root } = siteFor(t, url, { token: 'hush-acl' });
  await must(http.put('/v1/kv/credentials', 'hush-"kv"'));
  terraform.fail('fw');
  const sync = await spawned(
    `driver "terraform" { log = true }
    vault { address = "${vault.address}" unwrap_token = true renew_token = true }
    terraform_provider "acme" {
      literal = "hush-literal"
      a = ${template('env "GIVEN"')}
      b = ${template('key "credentials"')}
      c = ${fromVault('kv/app', 'data.password')}
      d = ${fromVault('old/app', 'password')}
      task_env { ACME_TOKEN = ${template('env "OTHER"')} }
    }
    terraform_provider "lost" { a = ${fromVault('old/none', 'password')} }
    ${task('fw', onKey('k'), 'providers = ["acme"]')}
    ${task('plain', onKey('k'))}
    ${task('lost', onKey('k'), 'providers = ["lost"]')}`,
    [],
    {
      GIVEN: 'hush-env',
      OTHER: 'hush-task-env',
      VAULT_TOKEN: 'hush-wrapped',
      HTTP_PROXY: '127.0.0.1:1',
      NO_PROXY: 'a.test',
    },
  );
  const { files, env } = await terraform.apply('fw');
  t.strictSame(files['providers.auto.tfvars.json'], {
    provider_settings: ['hush-literal', 'hush-env', 'hush-"kv"', 'hush-vault-2', 'hush-vault-1'],
  });
  t.strictSame([env.ACME_TOKEN, env.CONSUL_HTTP_TOKEN, env.VAULT_TOKEN], ['hush-task-env', 'hush-acl', undefined]);
  t.match(env.NO_PROXY, /^a\.test,127\.0\.0\.1:\d+$/, 'the token goes to the agent through no proxy');
  t.equal((await terraform.apply('plain')).env.ACME_TOKEN, undefined);
  t.match((await sync.events('lost'))[0].error.message, /vault "old\/none" cannot be read: .*403/);
  t.strictSame(terraform.calls('lost'), []);
  const shown = {
    events: JSON.stringify(await sync.events('fw')),
    plan: (await sync.api.send('PATCH', '/v1/tasks/fw?run=inspect', { enabled: true })).text,
    runs: (await must(http.get('/api/sync/v1/run'))).text,
    tasks: await waitFor(async () => (await http.get('/api/sync/v1/task')).text.match(/.*says no.*/s)?.[0]),
  };
  await waitFor(() => vault.asked.filter((path) => path.endsWith('renew-self')).length > 1);
  const { stdout, stderr, code } = await sync.stop('SIGTERM');
  t.strictSame([code, stderr], [0, '']);
  for (const [name, text] of Object.entries({ ...shown, stdout })) {
    t.match(text, '(sensitive)', name);
    t.notMatch(text, 'hush', name);
  }
  for (const name of readdirSync(join(root, 'work/fw')))
    t.notMatch(readFileSync(join(root, 'work/fw', name), 'utf8'), 'hush', name);
});

t.test('a secret is hidden also where Terraform has wrapped it', async (t) => {
  const secrets = new Secrets(undefined, { tls: {} });
  secrets.hide('correct horse (battery) staple');
  t.equal(secrets.redact('got correct horse\n  (battery) staple, not horse'), 'got (sensitive), not horse');
  t.equal(secrets.redactLine('got correct horse'), 'got (sensitive) (sensitive)');
});

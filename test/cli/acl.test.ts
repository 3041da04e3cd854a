import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { agentFor, durable, praetor } from '../support/binary.js';
import { newSigner } from '../support/jwt.js';
import { scratchDirectory } from '../support/server.js';

const cwd = scratchDirectory();
const dataDir = join(cwd, 'data');
const { address } = await agentFor(t, [...durable(dataDir), '-hcl', 'acl { enabled = true default_policy = "deny" }']);
const run = (line, stdin = '') =>
  praetor(line.split(' '), { cwd, stdin, env: { CONSUL_HTTP_ADDR: address, CONSUL_HTTP_TOKEN_FILE: 'root' } });
const field = (label, { stdout }) => new RegExp(`^${label}: +(\\S+)$`, 'm').exec(stdout)[1];

async function steps(t, lines) {
  for (const [line, stdout, stdin] of lines) t.match(await run(line, stdin), { code: 0, stdout }, line);
}

t.test('bootstrap, and its reset', async (t) => {
  writeFileSync(join(cwd, 'root'), '');
  const first = await run('acl bootstrap');
  const [, index] = /reset index: (\d+)/.exec((await run('acl bootstrap')).stderr);
  writeFileSync(join(dataDir, 'acl-bootstrap-reset'), `${index}\n`);
  const secret = crypto.randomUUID();
  t.equal(field('SecretID', await run('acl bootstrap -', `${secret}\n`)), secret);
  t.equal((await run('acl bootstrap')).code, 1);
  writeFileSync(join(cwd, 'root'), field('SecretID', first));
});

t.test('policies, roles, tokens and explain', async (t) => {
  await steps(t, [
    [
      'acl policy create -name app -rules -',
      /Name: +app\n.*Rules:\nkey_prefix/s,
      'key_prefix "app/" { policy = "write" }',
    ],
    ['acl policy update -name app -description new', /Description: +new\n.*key_prefix/s],
    ['acl role create -name dev -service-identity web:dc1', '   web (Datacenters: dc1)'],
    ['acl role update -name dev -policy-name app -meta', /Hash:.*- app\n.*web/s],
    ['acl translate-rules -', '# a\nkey_prefix "a" {}', '# a\nkey "a" {}'],
    ['acl translate-rules {"key":{"a":{"policy":"read"}}}', 'key_prefix "a" {\n  policy = "read"\n}'],
  ]);
  const token = await run('acl token create -role-name dev -expires-ttl 1h');
  const [id, secret] = [field('AccessorID', token), field('SecretID', token)];
  await steps(t, [
    [`acl token update -id ${id.slice(0, 8)} -append-node-identity n:dc1`, /- dev\n.*n \(Datacenter: dc1\)/s],
    [`acl token read -id ${id} -expanded`, /Expanded Policies:\n.*key_prefix/s],
    ['acl token read -id anonymous', 'Anonymous Token'],
    [`kv put -token ${secret} app/a 1`, 'Success'],
    [`acl explain -id ${id} write key app/a`, 'Allowed: policy app, line 1: key_prefix "app/" { policy = "write" }'],
  ]);
  t.match(await run(`acl explain -token ${secret} read operator`), { code: 2, stdout: 'Refused: no rule matches' });
  await steps(t, [
    [`acl token delete -id ${id}`, 'deleted'],
    ['acl role delete -name dev', 'deleted'],
    ['acl role list', /^$/],
  ]);
  t.match(await run('acl role read -name dev'), { code: 1, stderr: 'there is no such role' });
});

t.test('namespaces, auth methods and binding rules', async (t) => {
  const signer = newSigner();
  writeFileSync(join(cwd, 'jwt'), signer.sign({}));
  await steps(t, [
    ['namespace create -name team -meta a=1 -default-policy-name app', /Meta:\n +a: 1\n.*- app/s],
    ['namespace update -name team -merge-meta -meta b=2', /a: 1\n +b: 2\n.*- app/s],
    [
      'namespace write -',
      /Name: +hcl\n.*Key: v\n.*- app/s,
      'Name = "hcl" Meta { Key = "v" } ACLs { PolicyDefaults = [{ Name = "app" }] }',
    ],
    [
      'acl auth-method create -namespace team -name m -type jwt -config -',
      /Namespace: +team/,
      JSON.stringify({ JWTValidationPubKeys: [signer.pem] }),
    ],
    ['acl auth-method update -namespace team -name m -max-token-ttl 5m', /5m0s.*PUBLIC KEY/s],
    ['acl binding-rule create -namespace team -method m -bind-type policy -bind-name namespace-management', 'policy'],
    ['login -namespace team -method m -bearer-token-file jwt -token-sink-file member', /^$/],
    ['kv put -token-file member a 1', 'Success'],
    ['kv get -namespace team a', /^1\n$/],
    ['namespace list -token-file member', /^(?!.*hcl).*Name: team\n/s],
    ['namespace delete team', 'Deletion initiated'],
  ]);
  t.match(await run('namespace create -name hcl'), { code: 1, stderr: 'exists' });
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { as, guardedServer, ROOT } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { newSigner } from '../support/jwt.js';
import { scratchDirectory } from '../support/server.js';

const { http, root, make, grant, url } = await guardedServer(t);
const holding = async (body) => as(http, (await make('acl/token', body)).SecretID);
const template = (name, Name = undefined, more = {}) => ({
  TemplateName: `builtin/${name}`,
  TemplateVariables: Name && { Name },
  ...more,
});
const registers = async (client, Name) => (await client.put('/v1/agent/service/register', { Name })).status === 200;

t.test('builtin/global-read-only reads everything, and writes nothing', async (t) => {
  const { ID } = (await root.get('/v1/acl/policy/name/builtin/global-read-only')).json;
  t.equal((await root.get('/v1/acl/policy/name/builtin%2Fglobal-read-only')).json.ID, ID);
  const reader = await holding({ Policies: [{ Name: 'builtin/global-read-only' }] });
  await must(root.put('/v1/kv/a', '1'));
  for (const path of ['kv/a', 'agent/self', 'acl/tokens', 'operator/raft/configuration'])
    t.equal((await reader.get(`/v1/${path}`)).status, 200, path);
  t.notMatch((await reader.get('/v1/acl/tokens')).text, ROOT);
  for (const path of ['kv/a', 'agent/reload', 'session/create'])
    t.equal((await reader.put(`/v1/${path}`)).status, 403, path);
  t.match((await root.del(`/v1/acl/policy/${ID}`)).text, 'cannot be deleted');
  t.match((await root.put('/v1/acl/policy', { Name: 'builtin/mine' })).text, 'reserved');
});

t.test('a block for the default namespace takes every kind of rule, and no other block does', async (t) => {
  t.equal(
    (await (await grant('namespace "default" { agent "me" { policy = "read" } }')).get('/v1/agent/self')).status,
    200,
  );
  for (const block of ['namespace "team"', 'namespace_prefix ""'])
    await t.rejects(grant(`${block} { operator = "read" }`), { message: 'can stand only' });
});

t.test('a token or a role has the rules of its templated policies', async (t) => {
  const web = await holding({
    TemplatedPolicies: [template('service', 'web'), template('service', 'far', { Datacenters: ['dc2'] })],
  });
  t.strictSame(await Promise.all(['web', 'web-sidecar-proxy', 'far'].map((name) => registers(web, name))), [
    true,
    true,
    false,
  ]);
  const role = await make('acl/role', {
    Name: 'nomad',
    TemplatedPolicies: [template('nomad-client'), template('nomad-client')],
  });
  t.strictSame(role.TemplatedPolicies, [{ TemplateName: 'builtin/nomad-client' }]);
  t.ok(await registers(await holding({ Roles: [{ ID: role.ID }] }), 'anything'));
  for (const [given, text] of [
    [template('absent'), 'there is no templated policy'],
    [template('service'), 'needs the variable Name'],
    [template('service', 'a" { policy = "write" } operator = "write'), 'needs the variable Name'],
    [template('dns', 'x'), 'takes no variables'],
  ])
    t.match(await root.put('/v1/acl/token', { TemplatedPolicies: [given] }), { status: 400, text });
});

t.test("each one's preview is a valid policy", async (t) => {
  const all = Object.entries((await root.get('/v1/acl/templated-policies')).json);
  t.equal(all.length, 6);
  for (const [name, { Schema }] of all) {
    const { Name, Rules } = (
      await must(root.post(`/v1/acl/templated-policy/preview/${name}`, Schema ? { Name: 'web' } : {}))
    ).json;
    t.equal((await make('acl/policy', { Name, Rules })).Rules.includes('"web"'), Schema !== '', name);
  }
});

t.test('binding rules see whether a claim is there, and bind templated policies', async (t) => {
  const signer = newSigner();
  const Config = { JWTValidationPubKeys: [signer.pem], ClaimMappings: { nomad_service: 'nomad_service' } };
  await make('acl/auth-method', { Name: 'nomad', Type: 'jwt', Config });
  for (const [Selector, BindName, more] of [
    [
      '"nomad_service" in value',
      'builtin/service',
      { BindType: 'templated-policy', BindVars: { Name: `$\{value.nomad_service}` } },
    ],
    ['"nomad_service" not in value', 'task'],
    ['value.nomad_service != ""', 'named'],
  ])
    await make('acl/binding-rule', { AuthMethod: 'nomad', BindType: 'service', Selector, BindName, ...more });
  const login = async (claims) => {
    const { json } = await must(
      http.send('POST', '/v1/acl/login', { AuthMethod: 'nomad', BearerToken: signer.sign(claims) }),
    );
    return [json.TemplatedPolicies, json.ServiceIdentities];
  };
  t.strictSame(await login({ nomad_service: 'web' }), [[template('service', 'web')], [{ ServiceName: 'named' }]]);
  t.strictSame(await login({}), [undefined, [{ ServiceName: 'task' }]]);
});

t.test('the command line', async (t) => {
  const cli = (line) =>
    praetor(['acl', ...line.split(' ')], { env: { CONSUL_HTTP_ADDR: url, CONSUL_HTTP_TOKEN: ROOT } });
  const file = join(scratchDirectory(), 'templates.hcl');
  writeFileSync(
    file,
    'TemplatedPolicy "builtin/service" { Name = "a" } TemplatedPolicy "builtin/service" { Name = "b" } TemplatedPolicy "builtin/dns" {}',
  );
  const token = JSON.parse((await cli('token create -format=json -templated-policy=builtin/node -var=name:n1')).stdout);
  const updated = JSON.parse(
    (await cli(`token update -format=json -id=${token.AccessorID} -append-templated-policy-file=${file}`)).stdout,
  );
  t.strictSame(updated.TemplatedPolicies, [
    { TemplateName: 'builtin/dns' },
    template('node', 'n1'),
    template('service', 'a'),
    template('service', 'b'),
  ]);
  t.match(
    (await cli('templated-policy preview -name=builtin/service -var=name:api')).stdout,
    'service "api-sidecar-proxy"',
  );
});

import '../support/isolated.js';
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { agentFor, BINARY, FREE_PORTS, launch } from '../support/binary.js';
import { cloudsFor, WANTED } from '../support/clouds.js';
import { eventually } from '../support/fleet.js';
import { scratchDirectory } from '../support/server.js';

const trust = await cloudsFor(t);
const server = await agentFor(t, ['-dev', `-bind=${WANTED}`, '-serf-lan-port=8301', '-node=server']);

const credentials = join(scratchDirectory(), 'credentials.json');
const private_key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
  type: 'pkcs8',
  format: 'pem',
});
writeFileSync(
  credentials,
  JSON.stringify({ type: 'service_account', project_id: 'shop', client_email: 'join@shop.test', private_key }),
);

let count = 0;
/** Starts a client agent with none of this machine's own settings for a cloud. */
function joining(t, query, env = {}, ...more) {
  const name = `client-${++count}`;
  const own = [`-node=${name}`, `-bind=127.0.1.${count}`, '-serf-lan-port=8301', '-data-dir', scratchDirectory()];
  const variables = Object.entries({ ...trust, HOME: scratchDirectory(), ...env }).map((pair) => pair.join('='));
  const run = launch('env', [
    '-i',
    ...variables,
    process.execPath,
    BINARY,
    'agent',
    ...FREE_PORTS,
    ...own,
    '-retry-join',
    query,
    ...more,
  ]);
  t.teardown(() => run.stop());
  return Object.assign(run, { name });
}

const AWS = 'provider=aws tag_key=role tag_value="consul server"';
const AZURE_SECRET = "tenant_id=tenant client_id=app secret_access_key='c2VjcmV0='";

for (const [what, query, env] of [
  ['EC2, with keys', `${AWS} region=eu-west-1 access_key_id=KEY secret_access_key=s`],
  ["EC2, with the instance's region and role", AWS],
  [
    "ECS, with the task's region",
    'provider=aws service=ecs tag_key=role tag_value=server',
    {
      ECS_CONTAINER_METADATA_URI_V4: 'http://169.254.169.254/task-metadata',
      AWS_ACCESS_KEY_ID: 'KEY',
      AWS_SECRET_ACCESS_KEY: 's',
    },
  ],
  ["GCE, with the instance's project and account", 'provider=gce tag_value=server zone_pattern=europe-.*'],
  ['GCE, with a key file', `provider=gce tag_value=server zone_pattern=europe-.* credentials_file=${credentials}`],
  [
    'Azure, by tag and with a secret',
    `provider=azure subscription_id=sub tag_name=role tag_value=server ${AZURE_SECRET}`,
  ],
  [
    'Azure, by scale set and with a managed identity',
    'provider=azure resource_group=rg vm_scale_set=servers',
    { ARM_SUBSCRIPTION_ID: 'sub' },
  ],
])
  t.test(what, async (t) => {
    const run = joining(t, query, env);
    const { addresses, reason } = JSON.parse(await eventually(() => /^.*cloud auto-join.*/m.exec(run.stdout)?.[0]));
    t.strictSame(addresses ?? reason, [WANTED]);
    await eventually(async () =>
      (await server.http.get('/v1/agent/members')).json.some(({ Name }) => Name === run.name),
    );
  });

t.test('a failure gives its reason, and no secret', async (t) => {
  for (const [query, reason] of [
    [`${AWS} region=eu-west-1 access_key_id=WRONG secret_access_key=hunter2`, 'provider=aws: unknown key'],
    [`${AWS} addr_type=public_v4`, 'Failed to join 127.0.0.3:8301'],
    ['provider=gce tag_value=absent', 'provider=gce: no machine matches'],
    [
      'provider=azure subscription_id=sub tag_name=a tag_value=b tenant_id=tenant client_id=app secret_access_key=hunter2',
      'invalid_client',
    ],
    ['provider=azure subscription_id=other tag_name=a tag_value=b', '404 no such subscription'],
  ]) {
    const { code, stdout, stderr } = await joining(t, query, {}, '-retry-max=1', '-retry-interval=10ms').exited;
    t.match({ code, stderr }, { code: 1, stderr: reason });
    t.notMatch(stdout + stderr, 'hunter2');
  }
});

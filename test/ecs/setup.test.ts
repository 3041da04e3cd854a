import { join } from 'node:path';
import t from 'tap';
import { awsFor } from '../support/aws.js';
import { ecsFor, ended, logged } from '../support/aws-tasks.js';
import { BINARY, FREE_PORTS, launch } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';
import { withoutPackages } from '../support/without-packages.js';

const aws = await awsFor(t);
const CONTROLLER = ['acl-controller', '-consul-client-secret-arn=agents', '-secret-name-prefix=mesh'];

t.test('bad configuration gets an error of one line, and nothing is called', async (t) => {
  const good = { bootstrapDir: scratchDirectory(), service: { port: 0 } };
  const config = (more) => ({ CONSUL_ECS_CONFIG_JSON: JSON.stringify({ ...good, ...more }) });
  const outside = { ...config({}), ECS_CONTAINER_METADATA_URI_V4: '' };
  for (const [args, env, message] of [
    [['mesh-init'], {}, 'CONSUL_ECS_CONFIG_JSON is not set'],
    [['health-sync'], { CONSUL_ECS_CONFIG_JSON: '{' }, 'CONSUL_ECS_CONFIG_JSON'],
    [['mesh-init'], config({ service: {} }), 'needs a bootstrapDir and a service.port'],
    [['mesh-init'], config({ service: { port: 70_000 } }), 'service.port must be from 0 to 65535'],
    [['mesh-init'], config({ proxy: { upstream: [] } }), 'unknown field "upstream"'],
    [['mesh-init'], config({ service: { port: 0, checks: [{}] }, healthSyncContainers: ['a'] }), 'not both'],
    [['mesh-init'], config({ bootstrapDir: join(good.bootstrapDir, 'absent') }), 'bootstrapDir must be a volume'],
    [['mesh-init'], outside, 'runs in a task of ECS'],
    [['envoy-entrypoint', 'true'], outside, 'runs in a task of ECS'],
    [CONTROLLER, outside, 'runs in a task of ECS'],
    [['acl-controller'], {}, 'give -consul-client-secret-arn and -secret-name-prefix'],
    [[...CONTROLLER, '-interval=0s'], {}, '-interval must be longer than zero'],
    [CONTROLLER, { CONSUL_NAMESPACE: 'team' }, 'the default namespace only'],
  ]) {
    const { code, stderr } = await ended(ecsFor(t, aws, args, env));
    t.match({ code, stderr, lines: stderr.split('\n').length }, { code: 1, stderr: message, lines: 2 }, message);
  }
  t.same(aws.calls, []);
});

const withoutSdk = () => withoutPackages(/^@(aws-sdk|smithy|kubernetes)\//);

t.test('a server never loads the AWS SDK, or the Kubernetes client', async (t) => {
  const { nodeArgs, tried } = withoutSdk();
  const server = launch(process.execPath, [...nodeArgs, BINARY, 'agent', '-dev', ...FREE_PORTS], {
    env: aws.envOf('server'),
  });
  t.teardown(() => server.stop());
  await logged(server, /is listening/);
  t.match(await server.stop('SIGTERM'), { code: 0 });
  t.equal(tried(), '');
});

t.test('without the AWS SDK, the controller says what to install', async (t) => {
  const { nodeArgs, tried } = withoutSdk();
  t.match(await ended(ecsFor(t, aws, CONTROLLER, {}, nodeArgs)), {
    code: 1,
    stderr: /^Error: this needs the AWS SDK: install Praetor with its optional dependencies\n$/,
  });
  t.match(tried(), '@aws-sdk/client-ecs');
});

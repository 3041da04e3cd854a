import { createServer } from 'node:net';
import t from 'tap';
import { isLasting } from '../../internal/ecs/aws.js';
import { guardedServer, ROOT } from '../support/acl.js';
import { awsFor } from '../support/aws.js';
import { afterCalls, ecsFor, ended, logged, PROXY, running } from '../support/aws-tasks.js';
import { listening, must } from '../support/discovery.js';
import { freePort } from '../support/loopback.js';
import { scratchDirectory } from '../support/server.js';

const checkOf = (container) => `storefront-0a1b2c-${container}-consul-ecs`;
const healthCheck = { command: ['CMD', 'true'] };

async function setUp(t, { service = {}, proxy: given = {}, ...more } = {}) {
  const [aws, server] = [await awsFor(t), await guardedServer(t, { ports: { grpc: await freePort() } })];
  const proxy = { ...given, publicListenerPort: await listening(t, createServer()) };
  const config = { bootstrapDir: scratchDirectory(), service: { port: 80, ...service }, proxy, ...more };
  const env = { CONSUL_HTTP_ADDR: server.url, CONSUL_HTTP_TOKEN: ROOT, CONSUL_ECS_CONFIG_JSON: JSON.stringify(config) };
  const start = (command, changed = {}) => ecsFor(t, aws, [command], { ...env, ...changed });
  /** The status of each check of the service itself. */
  const checks = async () =>
    Object.fromEntries(
      Object.values((await must(server.root.get(`/v1/agent/checks?ns=${service.namespace ?? ''}`))).json)
        .filter(({ ServiceID }) => !ServiceID.endsWith('-sidecar-proxy'))
        .map(({ CheckID, Status }) => [CheckID, Status]),
    );
  return { aws, server, start, checks };
}

t.test('the essential containers that have a health check get checks, though ECS is failing at first', async (t) => {
  const { aws, start, checks } = await setUp(t);
  aws.task.Family = 'StoreFront';
  aws.definitions.set('StoreFront:3', {
    containerDefinitions: [
      { name: 'app', essential: true, healthCheck },
      { name: 'by-default', healthCheck },
      { name: 'optional', essential: false, healthCheck },
      { name: 'unchecked', essential: true },
    ],
  });
  // For as many tries as the SDK makes by itself.
  aws.fault = (operation) => operation === 'DescribeTaskDefinition' && aws.count(operation) < 6 && 'ServerException';
  t.match(await ended(start('mesh-init')), { code: 0 });
  t.same(await checks(), { [checkOf('app')]: 'critical', [checkOf('by-default')]: 'critical' });
});

t.test('a lost connection to ECS does not cost a task its checks', async (t) => {
  const { aws, start, checks } = await setUp(t);
  aws.definitions.set('storefront:3', { containerDefinitions: [{ name: 'app', healthCheck }] });
  aws.fault = (operation) => operation === 'DescribeTaskDefinition' && aws.count(operation) < 6 && 'Reset';
  t.match(await ended(start('mesh-init')), { code: 0 });
  t.same(await checks(), { [checkOf('app')]: 'critical' });
});

t.test('throttling passes, and so does a lack of credentials if the task has a role', async (t) => {
  const failure = (name, more = {}) => Object.assign(new Error(), { name, ...more });
  t.notOk(isLasting(failure('ThrottlingException', { $fault: 'client' }), {}));
  t.notOk(isLasting(failure('TimeoutError'), {}));
  t.notOk(isLasting(failure('CredentialsProviderError'), { AWS_CONTAINER_CREDENTIALS_RELATIVE_URI: '/role' }));
  t.ok(isLasting(failure('CredentialsProviderError'), {}));
});

t.test('a task that may not read its definition starts without such checks, and both commands warn', async (t) => {
  const { aws, start, checks } = await setUp(t);
  aws.fault = (operation) => operation === 'DescribeTaskDefinition' && 'AccessDeniedException';
  t.match(await ended(start('mesh-init')), { code: 0, stdout: /allow ecs:DescribeTaskDefinition/ });
  t.same(await checks(), {});
  const sync = start('health-sync');
  await logged(sync, /no check that mesh-init made/);
  t.match(await sync.stop('SIGTERM'), { code: 0 });
});

t.test('a service with checks of its own gets those alone, and all its other fields', async (t) => {
  const service = {
    name: 'shop',
    meta: { team: 'a' },
    weights: { passing: 3, warning: 2 },
    enableTagOverride: true,
    checks: [{ checkId: 'own', name: 'Own', ttl: '1h', status: 'passing' }],
  };
  const proxy = { config: { protocol: 'http' }, meshGateway: { mode: 'none' } };
  const { aws, server, start, checks } = await setUp(t, { service, proxy });
  t.match(await ended(start('mesh-init')), { code: 0 });
  t.same(await checks(), { own: 'passing' });
  t.match((await server.root.get('/v1/agent/service/shop-0a1b2c')).json, {
    Meta: { team: 'a', source: 'consul-ecs' },
    Weights: { Passing: 3, Warning: 2 },
    EnableTagOverride: true,
  });
  t.match((await server.root.get('/v1/agent/service/shop-0a1b2c-sidecar-proxy')).json.Proxy, {
    Config: { protocol: 'http' },
    MeshGateway: { Mode: 'none' },
  });
  t.equal(aws.count('DescribeTaskDefinition'), 0);
});

t.test('named containers are mirrored in a namespace, and one that is missing is critical', async (t) => {
  const { aws, server, start, checks } = await setUp(t, {
    service: { namespace: 'team' },
    healthSyncContainers: ['app', 'typo'],
  });
  await server.make('namespace', { Name: 'team' });
  aws.task.Containers = [running('app', 'HEALTHY')];
  t.match(await ended(start('mesh-init')), { code: 0 });
  const sync = start('health-sync');
  await logged(sync, /app is HEALTHY/);
  await logged(sync, /typo is missing/);
  t.same(await checks(), { [checkOf('app')]: 'passing', [checkOf('typo')]: 'critical' });
  t.equal(aws.count('DescribeTaskDefinition'), 0);
});

t.test("SIGTERM before health-sync's first round still turns the checks critical", async (t) => {
  const { aws, server, start, checks } = await setUp(t, { healthSyncContainers: ['app'] });
  aws.task.Containers = [running('app', 'HEALTHY')];
  await ended(start('mesh-init'));
  await must(server.root.put(`/v1/agent/check/pass/${checkOf('app')}`));
  aws.fault = () => 'ServerException';
  const sync = start('health-sync');
  await logged(sync, /could not be mirrored/);
  sync.child.kill('SIGTERM');
  await afterCalls(aws, 'Metadata', 2);
  aws.fault = () => undefined;
  t.match(await ended(sync), { code: 0 });
  t.notMatch(sync.stdout, 'HEALTHY');
  t.same(await checks(), { [checkOf('app')]: 'critical' });
});

t.test('mesh-init fails at once on what the agent calls invalid, and waits out a refusal until SIGTERM', async (t) => {
  const { start } = await setUp(t, { service: { tags: 'one' }, healthSyncContainers: [] });
  t.match(await ended(start('mesh-init')), { code: 1, stderr: /^Error: .*400.*Tags must be a list/ });
  const init = (await setUp(t, { healthSyncContainers: [] })).start('mesh-init', { CONSUL_HTTP_TOKEN: '' });
  await logged(init, /Permission denied.*trying again/);
  init.child.kill('SIGTERM');
  t.match(await ended(init), { code: 1, stderr: /told to stop/ });
});

async function entryPoint(t, containers, flags = []) {
  const aws = await awsFor(t);
  aws.task.Containers = ['envoy', ...containers].map((name) => running(name));
  const run = ecsFor(t, aws, ['envoy-entrypoint', ...flags, process.execPath, '-e', PROXY]);
  await logged(run, /proxy: up/);
  return { aws, run };
}

t.test('the entry point passes other signals on, and holds SIGTERM while the metadata cannot be read', async (t) => {
  const { aws, run } = await entryPoint(t, []);
  aws.fault = () => 'ServerException';
  run.child.kill('SIGTERM');
  await afterCalls(aws, 'Metadata', 2);
  run.child.kill('SIGHUP');
  await logged(run, /proxy: SIGHUP/);
  t.notMatch(run.stdout, 'proxy: SIGTERM');
  aws.fault = () => undefined;
  t.match(await ended(run), { code: 7 }, 'it does not wait for its own container, whatever that is called');
});

t.test('with -wait-for, the entry point waits for those containers alone', async (t) => {
  const { aws, run } = await entryPoint(t, ['app', 'logs'], ['-wait-for=app', '-wait-for=typo']);
  run.child.kill('SIGTERM');
  await afterCalls(aws, 'Metadata', 4);
  t.equal(run.code, undefined);
  aws.container('app').KnownStatus = 'STOPPED';
  t.match(await ended(run), { code: 7, stdout: /has no container .*typo/ });
});

t.test('the entry point ends as its program does', async (t) => {
  const aws = await awsFor(t);
  const run = (...args) => ended(ecsFor(t, aws, ['envoy-entrypoint', ...args]));
  t.match(await run('sh', '-c', 'exit 3'), { code: 3 });
  t.match(await run('sh', '-c', 'kill -9 $$'), { code: 137 });
  t.match(await run(`${scratchDirectory()}/envoy`), { code: 1, stderr: /^Error: .*envoy.*ENOENT\n$/ });
});

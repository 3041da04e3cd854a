import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, guardedServer, ROOT } from '../support/acl.js';
import { awsFor, MESH, secretArn } from '../support/aws.js';
import { afterCalls, ecsFor, logged } from '../support/aws-tasks.js';
import { must } from '../support/discovery.js';

const AGENTS = 'mesh-consul-client-token';
const NAME = 'consul.hashicorp.com/service-name';

async function setUp(t) {
  const [aws, server] = [await awsFor(t), await guardedServer(t)];
  aws.secrets.set(AGENTS, undefined);
  const start = (more = [], token = ROOT) =>
    ecsFor(
      t,
      aws,
      [
        'acl-controller',
        `-consul-client-secret-arn=${secretArn(AGENTS)}`,
        '-secret-name-prefix=mesh',
        '-interval=30ms',
        '-grace=200ms',
        ...more,
      ],
      { CONSUL_HTTP_ADDR: server.url, CONSUL_HTTP_TOKEN: token },
    );
  const tokens = async () => (await must(server.root.get('/v1/acl/tokens'))).json;
  const accessors = async () => (await tokens()).map(({ AccessorID }) => AccessorID).sort();
  const services = async () =>
    (await tokens()).flatMap(({ ServiceIdentities }) => ServiceIdentities?.[0]?.ServiceName ?? []).sort();
  const filled = (name) => waitFor(() => JSON.parse(aws.secrets.get(name)).token, 60_000);
  const self = (token) => as(server.http, token).get('/v1/acl/token/self');
  // Twelve pauses are longer than the grace.
  const pastGrace = () => afterCalls(aws, 'ListTasks', 24);
  return { aws, server, start, accessors, services, filled, self, pastGrace };
}

const stop = (task) =>
  Object.assign(task, { desiredStatus: 'STOPPED', lastStatus: 'STOPPED', stoppedAt: Date.now() / 1000 });

t.test('of 250 tasks, each service in the mesh gets one token, and a restart adds none', async (t) => {
  const { aws, server, start, accessors, services, filled, self, pastGrace } = await setUp(t);
  for (let n = 0; n < 244; n++) aws.addTask(n === 150 ? 'middle' : 'web');
  aws.addTask('untagged', {});
  aws.addTask('opted-out', { 'consul.hashicorp.com/mesh': 'false' });
  aws.addTask('elsewhere', { ...MESH, 'consul.hashicorp.com/namespace': 'team' });
  aws.addTask('faulty', { ...MESH, [NAME]: 'No Such Name' });
  aws.addTask('Billing');
  aws.addTask('family', { ...MESH, [NAME]: 'last' });
  const first = start();
  t.same((await self(await filled('mesh-last'))).json.ServiceIdentities, [{ ServiceName: 'last' }]);
  t.same(await services(), ['billing', 'last', 'middle', 'web']);
  t.same([...aws.secrets.keys()].sort(), ['mesh-billing', AGENTS, 'mesh-last', 'mesh-middle', 'mesh-web']);
  t.notOk(aws.calls.some(({ error }) => error === 'InvalidParameterException'));
  await logged(first, /elsewhere.* is outside the default namespace/);
  await logged(first, /No Such Name/);

  const agents = as(server.http, await filled(AGENTS));
  const node = { Node: 'any', Address: '192.0.2.1' };
  t.equal((await agents.put('/v1/catalog/register', node)).status, 200);
  t.equal((await agents.put('/v1/catalog/register', { ...node, Service: { Service: 'web' } })).status, 403);

  t.match(await first.stop('SIGTERM'), { code: 0 });
  const writes = () => aws.count('UpdateSecret') + aws.count('CreateSecret');
  const before = [await accessors(), writes()];
  // The cluster goes by its ARN in the metadata, and here by its name.
  const second = start(['-cluster=shop', '-log-level=trace']);
  await pastGrace();
  t.same([await accessors(), writes()], before);
  const output = [first, second].map(({ stdout, stderr }) => stdout + stderr).join();
  for (const secret of [ROOT, ...[...aws.secrets.values()].map((text) => JSON.parse(text).token)])
    t.notMatch(output, secret, 'no secret is in the log');
});

t.test('throttled calls are tried again within the round', async (t) => {
  const { aws, start, services, filled } = await setUp(t);
  aws.addTask('web');
  const waiting = new Set(['ListTasks', 'CreateSecret']);
  aws.fault = (operation) => waiting.delete(operation) && 'ThrottlingException';
  const controller = start(['-interval=1h']);
  await filled('mesh-web');
  t.equal(waiting.size, 0);
  t.same(await services(), ['web']);
  t.notMatch(controller.stdout, '"level":"error"');
});

t.test('a token that did not reach its secret is stored later, and one that was deleted is replaced', async (t) => {
  const { aws, server, start, accessors, services, filled, self } = await setUp(t);
  aws.addTask('web');
  aws.fault = (operation) => operation === 'UpdateSecret' && 'AccessDeniedException';
  const first = start();
  await logged(first, /web.*UpdateSecret was refused/);
  await first.stop();
  const before = await accessors();
  t.same(await services(), ['web']);

  aws.fault = () => undefined;
  start();
  const token = await filled('mesh-web');
  t.equal((await self(await filled(AGENTS))).status, 200);
  t.same(await accessors(), before);

  await must(server.root.del(`/v1/acl/token/${(await self(token)).json.AccessorID}`));
  await waitFor(async () => (await self(await filled('mesh-web'))).status === 200);
  t.same(await services(), ['web']);
});

t.test("a token is removed once no task needs it, and others' tokens stay", async (t) => {
  const { aws, server, start, services, filled, self, pastGrace } = await setUp(t);
  const others = await Promise.all(
    ['made by an operator', 'For a service of the ECS cluster other, in secrets of mesh'].map((Description) =>
      server.make('acl/token', { Description, ServiceIdentities: [{ ServiceName: 'web' }] }),
    ),
  );
  const [one, two] = [aws.addTask('web'), aws.addTask('web')];
  start();
  const token = await filled('mesh-web');
  stop(one);
  two.desiredStatus = 'STOPPED';
  await pastGrace();
  await pastGrace();
  t.equal((await self(token)).status, 200, 'a task that is still stopping needs it');

  stop(two);
  await waitFor(async () => (await self(token)).status === 403);
  t.equal(aws.secrets.get('mesh-web'), '{}');
  await pastGrace();
  for (const each of [await filled(AGENTS), ...others.map(({ SecretID }) => SecretID)])
    t.equal((await self(each)).status, 200);

  aws.addTask('web');
  t.equal((await self(await filled('mesh-web'))).status, 200);
  t.same(await services(), ['web', 'web', 'web']);
});

t.test('no token is removed while the tasks cannot all be seen', async (t) => {
  const { aws, start, services, filled, pastGrace } = await setUp(t);
  for (let n = 0; n < 100; n++) aws.addTask('batch', {});
  const task = aws.addTask('web');
  start();
  await filled('mesh-web');
  for (const [what, fails] of Object.entries({
    'any list': (operation) => operation === 'ListTasks',
    'the second page': (_, input) => input.nextToken,
    'the second batch': (_, input) => input.tasks?.includes(task.taskArn),
  })) {
    aws.fault = (operation, input) => fails(operation, input) && 'AccessDeniedException';
    await afterCalls(aws, 'ListTasks', 12);
    await pastGrace();
    t.same(await services(), ['web'], what);
  }
  aws.fault = () => undefined;
  task.failure = 'INTERNAL_ERROR';
  await afterCalls(aws, 'ListTasks', 36);
  t.same(await services(), ['web'], 'one task');
  task.failure = 'MISSING';
  await waitFor(async () => (await services()).length === 0);
});

t.test('within the grace, a task that has stopped gets a token, and one that is not listed keeps it', async (t) => {
  const { aws, start, services, filled, pastGrace } = await setUp(t);
  stop(aws.addTask('old')).stoppedAt -= 7200;
  stop(aws.addTask('web'));
  start(['-grace=1h']);
  await filled('mesh-web');
  aws.tasks.length = 0;
  await pastGrace();
  t.same(await services(), ['web']);
});

t.test('a secret that holds something else is not overwritten', async (t) => {
  const { aws, server, start, services, filled, self } = await setUp(t);
  const { AccessorID, SecretID } = await server.make('acl/token', {});
  const foreign = { bootstrap: ROOT, manual: JSON.stringify({ accessor_id: AccessorID, token: SecretID }) };
  for (const [name, value] of Object.entries(foreign)) aws.secrets.set(`mesh-${name}`, value);
  for (const name of [...Object.keys(foreign), 'consul-client-token', 'web']) aws.addTask(name);
  const controller = start();
  await filled('mesh-web');
  t.same(await services(), ['web']);
  for (const [name, value] of Object.entries(foreign)) {
    t.equal(aws.secrets.get(`mesh-${name}`), value);
    await logged(controller, new RegExp(`mesh-${name} holds what this controller did not put there`));
  }
  await logged(controller, /would be that of the client agents/);
  t.match((await self(await filled(AGENTS))).json.Policies, [{ Name: 'mesh-consul-client-policy' }]);
  t.notMatch(controller.stdout, new RegExp(`${ROOT}|${SecretID}`));
});

t.test('with a token that only reads ACLs, it says so and stores nothing', async (t) => {
  const { aws, server, start, filled } = await setUp(t);
  const first = start();
  await filled(AGENTS);
  await first.stop();
  aws.secrets.set(AGENTS, '{}');
  await logged(start([], (await server.grant('acl = "read"')).token), /needs acl = \\"write/);
  t.equal(aws.secrets.get(AGENTS), '{}');
});

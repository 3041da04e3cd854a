// The example's task definitions, run as ECS would run them. Only addresses, ports and volumes are changed.

import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, managing, ROOT } from '../support/acl.js';
import { awsFor } from '../support/aws.js';
import { afterCalls, ended, logged, PROXY, running } from '../support/aws-tasks.js';
import { agentFor, BINARY, FREE_PORTS, launch } from '../support/binary.js';
import { listening, must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';

const ID = 'storefront-0a1b2c';
const CHECK = `${ID}-app-consul-ecs`;
const [bin, volume, agentVolume] = [scratchDirectory(), scratchDirectory(), scratchDirectory()];
const example = (name) => readFileSync(inRepository(`examples/ecs/${name}.json`), 'utf8');

const aws = await awsFor(t);
const proxyPort = await listening(t, createServer());
const task = JSON.parse(
  example('task-definition')
    .replaceAll(/(?<=")\/mesh\b/g, volume)
    .replaceAll('/var/lib/praetor', agentVolume)
    .replaceAll('\\"proxy\\":{', `$&\\"publicListenerPort\\":${proxyPort},`)
    .replace('-grpc-port 8502', `$& -node=task -bind=127.0.0.1 ${FREE_PORTS.join(' ')}`),
);
const containers = [...task.containerDefinitions, ...JSON.parse(example('acl-controller')).containerDefinitions];
const install = (name, line) => writeFileSync(join(bin, name), `#!/bin/sh\n${line}\n`, { mode: 0o755 });
writeFileSync(join(bin, 'proxy.cjs'), PROXY);
install('praetor', `exec '${process.execPath}' '${BINARY}' "$@"`);
install('envoy', `test -r "$2" && exec '${process.execPath}' '${bin}/proxy.cjs'`);

function start(name, env = {}, more = []) {
  const { entryPoint, command, environment = [], secrets = [] } = containers.find((each) => each.name === name);
  const given = [
    ...environment.map(({ name, value }) => [name, value]),
    ...secrets.map(({ name, valueFrom }) => [name, aws.inject(valueFrom)]),
  ];
  const [program, ...args] = [...entryPoint, ...command, ...more];
  const run = launch(program, args, {
    env: { ...Object.fromEntries(given), ...aws.envOf(name), PATH: `${bin}:${process.env.PATH}`, ...env },
  });
  t.teardown(() => run.stop());
  return run;
}

const gossipKey = randomBytes(32).toString('base64');
const server = await agentFor(t, ['-dev', '-node=server', `-encrypt=${gossipKey}`, '-hcl', DENY]);
const { root, grant } = managing(server.http);
const instances = async (query) => (await must(root.get(`/v1/health/${query}`))).json;
const check = async () => (await instances('checks/storefront')).find(({ CheckID }) => CheckID === CHECK);
// An agent puts off telling the catalog of a change in output alone.
const checkBecomes = (status, output) =>
  waitFor(async () => {
    const own = (await as(httpClient(`http://${agentAddress}`), ROOT).get('/v1/agent/checks')).json[CHECK];
    return output.test(own.Output) && (await check()).Status === status;
  }, 30_000);

let [agent, agentAddress, proxy, sync] = [];

t.test('before the task can start, the controller fills the secrets that it names', async (t) => {
  const { token } = await waitFor(() => grant('acl = "write"'), 30_000);
  aws.secrets.set('praetor-controller-token', token).set('praetor-ca-cert', '').set('praetor-gossip-key', gossipKey);
  aws.secrets.set('mesh-consul-client-token', '{}').set('mesh-storefront', '{}');
  aws.definitions.set('storefront:3', task);
  aws.addTask(task.family, Object.fromEntries(task.tags.map(({ key, value }) => [key, value])));
  const controller = start('acl-controller', { CONSUL_HTTP_ADDR: server.address }, ['-interval=200ms']);
  await logged(controller, /"mesh-storefront".*a token is stored/);
  const self = await as(server.http, JSON.parse(aws.secrets.get('mesh-storefront')).token).get('/v1/acl/token/self');
  t.same(self.json.ServiceIdentities, [{ ServiceName: 'storefront' }]);
  t.match(await controller.stop('SIGTERM'), { code: 0 });
});

t.test('mesh-init waits for the agent, registers the service and its sidecar, and writes the bootstrap', async (t) => {
  aws.task.Containers = [
    { ...running('~internal~ecs~pause'), Type: 'CNI_PAUSE' },
    ...task.containerDefinitions.map(({ name }) => running(name)),
  ];
  aws.container('app').KnownStatus = 'PULLED';
  // The agent's port is not known until it is up, so this one stands before it.
  const relay = createServer((socket) =>
    agentAddress
      ? pipeline(socket, connect(agentAddress.split(':')[1], '127.0.0.1'), socket, () => {})
      : socket.destroy(),
  );
  const init = start('mesh-init', { CONSUL_HTTP_ADDR: `127.0.0.1:${await listening(t, relay)}` });
  await logged(init, /cannot reach the agent/);
  const file = join(volume, 'envoy-bootstrap.json');
  t.notOk(existsSync(file));

  agent = start('praetor-client', { SERVERS: server.gossip });
  await logged(agent, /is listening.*\n/);
  [agentAddress] = JSON.parse(/^.*is listening.*$/m.exec(agent.stdout)[0]).http;
  t.match(await ended(init), { code: 0 });
  aws.container('mesh-init').KnownStatus = 'STOPPED';

  const [service] = await waitFor(async () => (await check()) && instances('service/storefront'), 30_000);
  t.match(service, {
    Node: { Node: 'task' },
    Service: { ID, Port: 8080, Tags: ['v1'], Meta: { 'task-id': '0a1b2c', 'task-arn': aws.task.TaskARN } },
  });
  t.same(
    service.Checks.filter(({ ServiceID }) => ServiceID).map(({ CheckID, Status }) => [CheckID, Status]),
    [[CHECK, 'critical']],
    "the application's container has a check, and the proxy's has none",
  );
  t.match((await waitFor(async () => (await instances('connect/storefront'))[0])).Service, {
    ID: `${ID}-sidecar-proxy`,
    Port: proxyPort,
    Proxy: { LocalServicePort: 8080, Upstreams: [{ DestinationName: 'inventory', LocalBindPort: 9191 }] },
  });
  const bootstrap = readFileSync(file, 'utf8');
  t.match(JSON.parse(bootstrap).node, { id: `${ID}-sidecar-proxy`, cluster: 'storefront' });
  t.match(bootstrap, JSON.parse(aws.secrets.get('mesh-storefront')).token);
  t.match(bootstrap, /"port_value": 8502/);
  t.equal((await httpClient(`http://${agentAddress}`).put('/v1/agent/service/register', { Name: 'x' })).status, 403);
  // The node's own details reach the catalog only with the shared token.
  await waitFor(async () => (await must(root.get('/v1/catalog/node/task'))).json.Node.TaggedAddresses?.lan, 30_000);
  // The lines about requests are those of the agent's clients, and not of its own work.
  t.notMatch(agent.stdout.replace(/.*a request was refused.*/g, ''), /Permission denied|ACL not found/i);
});

t.test("health-sync mirrors the application's health, both ways", async (t) => {
  proxy = start('sidecar-proxy');
  sync = start('health-sync', { CONSUL_HTTP_ADDR: agentAddress });
  await logged(proxy, /proxy: up/);
  await checkBecomes('critical', /PULLED/);
  for (const [health, status] of [
    ['UNKNOWN', 'critical'],
    ['HEALTHY', 'passing'],
    ['UNHEALTHY', 'critical'],
    ['HEALTHY', 'passing'],
  ]) {
    Object.assign(aws.container('app'), running('app', health));
    await checkBecomes(status, new RegExp(` ${health}$`));
  }
  t.ok(await waitFor(async () => (await instances('connect/storefront?passing')).length === 1, 30_000));
});

t.test('on SIGTERM the checks turn critical, and the proxy outlasts the application', async (t) => {
  for (const { child } of [proxy, sync]) child.kill('SIGTERM');
  t.match(await ended(sync), { code: 0 });
  await checkBecomes('critical', /stopping/);
  await waitFor(async () => (await instances('connect/storefront?passing')).length === 0, 30_000);
  await afterCalls(aws, 'Metadata', 4);
  t.notMatch(proxy.stdout, 'proxy: SIGTERM');
  t.equal(proxy.code, undefined);

  aws.container('app').KnownStatus = 'STOPPED';
  t.match(await ended(proxy), { code: 7, stdout: /proxy: SIGTERM/ });
});

t.test('an agent that leaves takes the instance with it, and health-sync does not wait for it', async (t) => {
  Object.assign(aws.container('app'), running('app', 'HEALTHY'));
  sync = start('health-sync', { CONSUL_HTTP_ADDR: agentAddress });
  const prompt = start('health-sync', { CONSUL_HTTP_ADDR: agentAddress });
  for (const run of [sync, prompt]) await logged(run, /app is HEALTHY/);
  await checkBecomes('passing', /HEALTHY/);
  t.match(await Promise.all([agent, prompt].map((run) => run.stop('SIGTERM'))), [{ code: 0 }, { code: 0 }], 'together');
  t.match(await sync.stop('SIGTERM'), { code: 0, stdout: /the agent has stopped already/ });
  await waitFor(async () => (await instances('service/storefront')).length === 0, 30_000);
});

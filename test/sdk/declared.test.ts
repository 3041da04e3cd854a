import { createClient as createConnectClient } from '@connectrpc/connect';
import { createGrpcTransport } from '@connectrpc/connect-node';
import t from 'tap';
import { Rollout, RolloutV1 } from '../../examples/rollout/types.js';
import { ResourceService } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { condition, defineController, defineType, runControllers } from '../../sdk/index.js';
import { startTestDeployment, waitFor, waitForCondition } from '../../sdk/testing.js';
import { guardedServer } from '../support/acl.js';
import { praetor } from '../support/binary.js';
import { fileWith } from '../support/protos.js';
import { inRepository } from '../support/repository.js';
import { serverFor } from '../support/server.js';

const { http, url, client, addresses } = await serverFor(t, { ports: { grpc: 0 } });
const cli = (...args) => praetor(args, { env: { CONSUL_HTTP_ADDR: url } });
const F = '(praetor.options.v1.field)';
const register = (size = `uint32 size = 3 [${F}.default = "3"];`) =>
  cli(
    'type',
    'register',
    fileWith(
      'disk.proto',
      `syntax = "proto3"; package ops.v1;
    import "buf/validate/validate.proto";
    import "praetor/options/v1/options.proto";
    // A volume.
    message Disk {
      option (praetor.options.v1.resource) = {finalizer: "ops/wipe", status: "Usage"};
      // Where it is.
      string zone = 1 [${F}.immutable = true, (buf.validate.field).string.max_len = 5];
      string key = 2 [${F}.references = "kv.v1.Entry"];
      ${size}
    }
    message Usage { uint32 percent = 1 [(buf.validate.field).uint32.lte = 100]; }`,
    ),
  );
const PATH = '/api/ops/v1/disk';
const violations = ({ headers }) => JSON.parse(headers['x-praetor-violations'] ?? '[]').map(({ field }) => field);

t.test('the options of a .proto file hold for a type that is registered at run time', async (t) => {
  t.match(await register(), { code: 0, stdout: /^Registered ops.v1.Disk\n$/ });
  t.match((await http.put(`${PATH}/a`, { data: { zone: 'x' } })).json, {
    data: { size: 3 },
    metadata: { finalizers: 'ops/wipe' },
  });
  t.same(violations(await http.put(`${PATH}/a`, { data: { zone: 'y', key: 'k' } })), ['data.zone', 'data.key']);
  t.same(violations(await http.put(`${PATH}/b`, { data: { zone: 'too long' } })), ['data.zone']);
  await http.put('/v1/kv/k', 'secret');
  t.equal((await http.put(`${PATH}/a`, { data: { zone: 'x', key: 'k' } })).status, 200);
});

t.test('a typed status is validated, shown as JSON, and reached by filters', async (t) => {
  const { id, generation } = (await http.get(`${PATH}/a`)).json;
  const report = (percent) =>
    http.send('POST', `${PATH}/a?status=du&uid=${id.uid}`, { observedGeneration: generation, data: { percent } });
  t.same(violations(await report(101)), ['status.data.percent']);
  const whole = (await report(40)).json;
  t.same(whole.status.du.data, { percent: 40 });
  t.equal((await http.put(`${PATH}/a`, whole)).json.version, whole.version, 'a write may echo it');
  const found = async (n) =>
    (await http.get(`${PATH}?filter=${encodeURIComponent(`status.du.data.percent == ${n}`)}`)).json.resources.length;
  t.same([await found(40), await found(41)], [1, 0]);
});

t.test('gRPC carries google.rpc.BadRequest', async (t) => {
  const grpc = createConnectClient(
    ResourceService,
    createGrpcTransport({ baseUrl: `http://${addresses.grpc[0]}`, idleConnectionTimeoutMs: 10 }),
  );
  const id = { type: { group: 'ops', groupVersion: 'v1', kind: 'Disk' }, name: 'a' };
  const { details } = await grpc.patch({ id, mergePatch: '{"data": {"zone": "z"}}' }).catch((error) => error);
  t.equal(details[0].type, 'google.rpc.BadRequest');
  t.match(Buffer.from(details[0].value).toString(), /data\.zone.*cannot be changed/s);
});

t.test('OpenAPI has the comments and the rules', async (t) => {
  const { schemas } = (await http.get('/openapi.json')).json.components;
  t.match(schemas['ops.v1.Disk'], {
    description: 'A volume.',
    properties: { zone: { description: 'Where it is.', maxLength: 5 } },
  });
  t.ok(schemas['praetor.kv.v1.Entry'].description);
});

t.test('a rename is refused unless the old name stays, and a new index has the stored resources', async (t) => {
  t.match(await register('uint32 gigabytes = 3;'), { code: 1, stderr: 'former_names = "size"' });
  t.match(await register(`uint32 gigabytes = 3 [${F}.former_names = "size", ${F}.index = "size"];`), { code: 0 });
  t.match((await http.put(`${PATH}/c`, { data: { size: 3 } })).json.data, { gigabytes: 3 });
  const matching = async () => {
    const request = { type: { group: 'ops', groupVersion: 'v1', kind: 'Disk' }, match: { index: 'size', value: '3' } };
    const { json } = await http.send('POST', '/hashicorp.consul.resource.ResourceService/List', request, {
      'Content-Type': 'application/json',
    });
    return json.resources.map(({ id }) => id.name);
  };
  t.same(await matching(), ['a', 'c']);
  await waitFor(async () => (await http.get('/api/core/v1/typestorage/ops.v1.disk')).json.data.indexes.length === 16);
  t.same(await matching(), ['a', 'c']);
});

t.test('a version cannot be removed while resources are stored in it', async (t) => {
  const proto = (version) => inRepository(`examples/rollout/proto/deploy/${version}/rollout.proto`);
  t.match(await cli('type', 'register', proto('v2')), { code: 1, stderr: 'must be registered first' });
  for (const version of ['v1', 'v2']) t.match(await cli('type', 'register', proto(version)), { code: 0 });
  // A version that was the stored one while there were no resources is not when it comes back.
  for (const args of [
    ['migrate', 'rollout'],
    ['remove', 'deploy.v2.Rollout'],
    ['register', proto('v2')],
  ])
    t.match(await cli('type', ...args), { code: 0 });
  await client.write(RolloutV1, { name: 'r', data: { service: 'web', canary: 'next', steps: [5] } });
  t.match(await cli('type', 'remove', 'deploy.v1.Rollout'), { code: 1, stderr: 'type migrate' });
  t.match(await cli('type', 'migrate', 'rollout'), { code: 0, stdout: 'stored as deploy.v2.Rollout' });
  t.match(await cli('type', 'remove', 'deploy.v1.Rollout'), { code: 0 });
  t.match((await client.read(Rollout, 'r')).data.steps, [{ weight: 5, pauseSeconds: 60 }]);
});

const { group, version, kind, scope, schema } = RolloutV1;
const ready = (type) =>
  defineController({ name: 'ready', for: type, reconcile: ({ setStatus }) => setStatus(condition('Ready', true)) });

t.test('hooks and indexes that the servers would not run are refused, with what to declare', async (t) => {
  const Hooked = defineType({
    group,
    version,
    kind,
    scope,
    schema,
    validate() {},
    indexes: { service: ({ service }) => service },
  });
  await t.rejects(startTestDeployment({ types: [Hooked], controllers: [ready(Hooked)] }), {
    message: /validate, for which there are protovalidate.*indexes, for which there is the option/s,
  });
});

t.test('a controller warns of what its token hides, and lists again when that changes', async (t) => {
  const server = await guardedServer(t, { modules: [{ types: [RolloutV1] }], ports: { grpc: 0 } });
  await server.make('namespace', { Name: 'team' });
  await server.client.write(RolloutV1, { name: 'far', namespace: 'team', data: { service: 'web', canary: 'next' } });
  const [lease, rollouts] = [
    'resource "core" "Lease" "ready" { policy = "write" }',
    'resource_prefix "deploy" "Rollout" "" { policy = "write" }',
  ];
  const { token, regrant } = await server.grant(`${lease}\n${rollouts}`);
  const warnings = [];
  const log = { debug() {}, info() {}, warn: (_, text) => warnings.push(text), error() {}, child: () => log };
  const { stop } = await runControllers({
    controllers: [ready(RolloutV1)],
    addresses: server.addresses.grpc,
    token,
    log,
  });
  await waitFor(() => warnings.length);
  t.match(warnings[0], 'may not read some resources');
  await regrant(`${lease}\nnamespace_prefix "" { ${rollouts} }`);
  await waitForCondition(server.client, RolloutV1, { namespace: 'team', name: 'far' }, 'Ready').finally(stop);
});

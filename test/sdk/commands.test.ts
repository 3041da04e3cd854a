// What a module can call, with nothing but the published SDK.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { StringValueSchema } from '@bufbuild/protobuf/wkt';
import t from 'tap';
import {
  defineCommand,
  defineExtensionPoint,
  defineProcedure,
  defineRoute,
  runControllers,
  tokenLoaders,
  typeSource,
} from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { ControllerLease } from '../../sdk/types.js';
import { latch, scratchDirectory, serverFor, testType } from '../support/server.js';

const log = { debug() {}, info() {}, warn() {}, error() {}, child: () => log };
const [Order, Receipt] = [testType('Order'), testType('Receipt')];
const text = { input: StringValueSchema, output: StringValueSchema };

const settle = defineCommand({
  ...text,
  name: 'test.settle',
  allowsRemoteCalls: true,
  auditSubjects: ({ value }) => [`order:${value}`],
  run(tx, { value: name }) {
    tx.write(Order, { name, data: { address: 'settled' } });
    tx.write(Receipt, { name, data: {} });
    return { value: tx.caller.system ? 'system' : `token ${tx.caller.token}` };
  },
});
const local = { ...settle, name: 'test.local', allowsRemoteCalls: false };
const base = { types: [Order, Receipt], commands: [settle, local] };

/** It notes what the command answered, and what the controller then read. */
const settler = (seen) => ({
  name: 'test/settler',
  for: Order,
  async reconcile({ resource: { id, data }, run, client }) {
    if (data.address === 'settled') return;
    const { value } = await run(settle, { value: id.name });
    seen.push([value, (await client.read(Order, id)).data.address]);
  },
});

t.test('a controller runs a command, in the server and from another process, and reads what that wrote', async (t) => {
  const [inside, outside] = [[], []];
  const embedding = await serverFor(t, { modules: [{ ...base, controllers: [settler(inside)] }] });
  const { client, addresses } = await serverFor(t, { modules: [base], ports: { grpc: 0 } });
  t.teardown(
    (await runControllers({ controllers: [settler(outside)], addresses: addresses.grpc, token: 't', log })).stop,
  );
  for (const each of [embedding.client, client]) await each.write(Order, { name: 'a', data: {} });
  await waitFor(() => inside.length && outside.length);
  t.strictSame([inside, outside], [[['system', 'settled']], [['token t', 'settled']]]);
  t.equal((await client.read(Receipt, 'a')).version, (await client.read(Order, 'a')).version, 'in one transaction');
});

t.test(
  'a remote call is refused if the command does not allow it, is unknown, or its caller has lost the lease',
  async (t) => {
    const { client, addresses } = await serverFor(t, { modules: [base], ports: { grpc: 0 } });
    const { open, opened } = latch();
    const runnables = [{ name: 'test/caller', run: (context) => void open(context) }];
    t.teardown(
      (await runControllers({ controllers: [], runnables, addresses: addresses.grpc, leaseMs: 600_000, log })).stop,
    );
    const { run } = await opened;
    await t.rejects(run(local, { value: 'a' }), { code: 'invalid_argument', message: 'lacks allowsRemoteCalls' });
    await t.rejects(run({ ...settle, name: 'test.none' }, {}), { code: 'invalid_argument', message: 'no module' });
    for (const { id } of await client.list(ControllerLease)) await client.delete(ControllerLease, id);
    // The replica may hear that it has lost the lease before it sends the call.
    await t.rejects(run(settle, { value: 'a' }), /fenced|aborted/);
    t.strictSame(await client.list(Receipt), []);
  },
);

t.test('a route performs a procedure, which can act as its caller, as another token and as the system', async (t) => {
  const whoever = defineProcedure({
    ...text,
    name: 'test.whoever',
    async run({ run, withToken, system, inDatacenter }, input) {
      const runs = [{ run }, withToken('other'), system, inDatacenter('DC1')].map((each) => each.run(settle, input));
      return { value: (await Promise.all(runs)).map(({ value }) => value).join() };
    },
  });
  const handle = async (request) => ({ body: (await request.perform(whoever, { value: 'a' })).value });
  const routes = [defineRoute({ method: 'PUT', path: '/whoever', summary: 'Test', handle })];
  const { http } = await serverFor(t, { modules: [{ ...base, procedures: [whoever], routes }] });
  t.equal((await http.put('/whoever?token=mine')).text, 'token mine,token other,system,token mine');
});

t.test('every token loader runs before a read, and a point with one value refuses a second', async (t) => {
  const loader = (name) =>
    tokenLoaders.add((token, view, system) =>
      token && !view.get(Receipt, name) ? system.run(settle, { value: name }).then(() => {}) : undefined,
    );
  const { http } = await serverFor(t, { modules: [{ ...base, extensions: [loader('a'), loader('b')] }] });
  t.equal((await http.get('/api/test/v1/receipt?token=t')).json.resources.length, 2);

  const point = defineExtensionPoint('colour', { single: true });
  const modules = ['red', 'blue'].map((value) => ({ extensions: [point.add(value)] }));
  await t.rejects(serverFor(t, { modules }), /two modules add to the extension point colour/);
  await t.rejects(serverFor(t, { modules: [{ extensions: [typeSource.add({})] }] }), /extension point typeSource/);
});

t.test("the audit log names a command's subjects, however it is called", async (t) => {
  const path = join(scratchDirectory(), 'audit.json');
  const handle = async (request) => {
    for (const [value, context] of Object.entries({ a: request, b: request.system, c: request.withToken('t') }))
      await context.run(settle, { value });
    return {};
  };
  const { http, addresses } = await serverFor(t, {
    modules: [{ ...base, routes: [defineRoute({ method: 'PUT', path: '/settle', summary: 'Test', handle })] }],
    config: `audit { enabled = true sink "main" { path = "${path}" } }`,
    ports: { grpc: 0 },
  });
  await http.put('/settle');
  const runnables = [{ name: 'test/caller', run: async ({ run }) => void (await run(settle, { value: 'd' })) }];
  t.teardown((await runControllers({ controllers: [], runnables, addresses: addresses.grpc, log })).stop);
  const text = await waitFor(() => /RunCommand/.exec(readFileSync(path, 'utf8'))?.input);
  t.match(text, '"/settle order:a order:b order:c"');
  t.match(text, '"test.settle order:d"');
});

t.test('a client cannot escape the rate limits by the class that it names in a path', async (t) => {
  const route = (path, rateLimitClass) =>
    defineRoute({ method: 'PUT', path, summary: 'Test', rateLimitClass, handle: () => ({}) });
  const { http } = await serverFor(t, {
    modules: [{ routes: [route('/by/:group', ({ group }) => group), route('/free', false)] }],
    config: 'limits { request_limits { mode = "enforcing" write_rate = 0.001 } }',
  });
  const statuses = async (path) => [(await http.put(path)).status, (await http.put(path)).status];
  for (const name of ['exempt', 'false']) t.not((await statuses(`/by/${name}`))[1], 200);
  t.strictSame(await statuses('/free'), [200, 200]);
});

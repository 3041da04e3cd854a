import t from 'tap';
import { MAX_EVENTS_OF_ONE } from '../../internal/resource/events.js';
import { defineController, isDeleting, ResourceEvent, setFinalizer } from '../../sdk/index.js';
import { FakeClock, waitFor, waitForCondition } from '../../sdk/testing.js';
import { guardedServer } from '../support/acl.js';
import { serverFor, testType } from '../support/server.js';

const [Thing, Broken] = [testType('Thing'), testType('Broken')];
const failing = defineController({
  name: 'test/failing',
  for: Broken,
  reconcile: () => Promise.reject(new Error('the disk is full')),
});
const modules = [{ types: [Thing, Broken], controllers: [failing] }];
const clock = new FakeClock(new Date());
const { client, http } = await serverFor(t, { modules, clock });
const make = (name, more = {}) => client.write(Thing, { name, data: {}, ...more });
const eventsOf = async ({ id }) =>
  (await client.list(ResourceEvent, { prefix: id.uid.toLowerCase() })).map(({ data }) => data);

t.test('an adopted resource goes with its owner, and no resource can own itself', async (t) => {
  const [parent, child] = [await make('parent'), await make('child')];
  t.match(await client.setOwner(Thing, 'child', parent.id), { owner: parent.id, generation: child.generation });
  await t.rejects(client.setOwner(Thing, 'parent', child.id), { message: /cannot own itself/ });
  await t.rejects(client.setOwner(Thing, { name: 'child', version: child.version }, undefined), { code: 'aborted' });
  await client.delete(Thing, 'parent');
  await waitFor(async () => !(await client.read(Thing, 'child')));
});

t.test('orphan keeps what is owned', async (t) => {
  await make('kept', { owner: (await make('leaving')).id });
  t.equal((await http.del('/api/test/v1/thing/leaving?policy=orphan')).status, 204);
  t.equal((await client.read(Thing, 'kept')).owner, undefined);
  t.equal((await http.del('/api/test/v1/thing/kept?policy=later')).status, 400);
});

t.test('foreground keeps each owner until all below it have gone', async (t) => {
  const top = await make('top');
  await make('leaf', { owner: (await make('middle', { owner: top.id })).id, metadata: { finalizers: 'x' } });
  await client.delete(Thing, 'top', { policy: 'foreground' });
  const leaf = await waitFor(async () => (await client.list(Thing, { prefix: 'leaf' })).find(isDeleting));
  for (const name of ['top', 'middle']) t.ok(isDeleting(await client.read(Thing, name)), name);
  await t.rejects(make('late', { owner: top.id }), { message: /is being deleted/ });
  await setFinalizer(client, Thing, leaf, 'x', false);
  t.equal(await client.read(Thing, 'top'), undefined);
});

t.test('a failing reconcile shows on its resource, and in the error of waitForCondition', async (t) => {
  const broken = await client.write(Broken, { name: 'b', data: {} });
  t.match(await waitFor(async () => (await eventsOf(broken))[0]), {
    reason: 'ReconcileFailed',
    warning: true,
    source: 'test/failing',
  });
  await t.rejects(waitForCondition(client, Broken, 'b', 'Ready', 10), {
    message: /reconcile error of test\/failing: the disk is full/,
  });
  await client.delete(Broken, 'b');
});

t.test('events merge, are bounded, and expire', async (t) => {
  const about = await make('busy');
  for (const _ of [1, 2, 3]) await client.recordEvent(about.id, { reason: 'Scaled', message: 'to 3' });
  t.match((await http.get('/api/test/v1/thing/busy?events')).json.resources, [
    { data: { reason: 'Scaled', count: 3 } },
  ]);
  for (let n = 0; n < 30; n++) await client.recordEvent(about.id, { reason: 'Step', message: String(n) });
  const kept = (await eventsOf(about)).map(({ message }) => Number(message));
  t.same([kept.length, Math.min(...kept)], [MAX_EVENTS_OF_ONE, 30 - MAX_EVENTS_OF_ONE]);
  await t.rejects(client.recordEvent(about.id, { reason: 'two words' }), { violations: [{ field: 'reason' }] });
  await waitFor(async () => {
    clock.advance(3_600_000);
    return (await eventsOf(about)).length === 0;
  });
});

t.test('a rule can withhold the status or grant only that, and events follow their subject', async (t) => {
  const { grant, root } = await guardedServer(t, { modules });
  const PATH = '/api/test/v1/thing/a';
  const { id, generation } = (await root.put(PATH, { data: {} })).json;
  const outcomes = async (settings) => {
    const caller = await grant(`resource_prefix "test" "Thing" "" { ${settings} }`);
    const answers = [
      await caller.send('PATCH', PATH, {}),
      await caller.post(`${PATH}?status=k&uid=${id.uid}`, { observedGeneration: generation }),
      await caller.post(`${PATH}?event`, { reason: 'Seen' }),
      await caller.post(`${PATH}?owner`, 'null'),
    ];
    return [
      ...answers.map(({ status }) => status),
      (await caller.get('/api/core/v1/resourceevent')).json.resources.length,
    ];
  };
  t.same(await outcomes('policy = "write"'), [200, 200, 204, 200, 1]);
  t.same(await outcomes('policy = "write" status = "read"'), [200, 403, 403, 200, 1]);
  t.same(await outcomes('policy = "read" status = "write"'), [403, 200, 204, 403, 1]);
  t.same(await outcomes('policy = "deny" status = "write"'), [403, 403, 403, 403, 0]);
});

t.test('neither a patch nor an event is a way round the rules of a type', async (t) => {
  const { grant, root, http, client } = await guardedServer(t);
  const { ID } = (await root.post('/v1/query', { Name: 'pub', Token: root.token, Service: { Service: 'open' } })).json;
  const PATH = `/api/query/v1/preparedquery/${ID}`;
  const editor = await grant('query "pub" { policy = "write" }');
  t.match(await editor.send('PATCH', PATH, { data: { service: { service: 'secret' } } }), {
    status: 400,
    text: /hidden/,
  });
  t.equal((await editor.send('PATCH', PATH, { labels: { a: 'b' } })).status, 200);
  await root.post(`${PATH}?event`, { reason: 'Private' });
  await root.del(PATH);
  t.equal((await client.list(ResourceEvent)).length, 1);
  t.same((await http.get('/api/core/v1/resourceevent')).json.resources, []);
});

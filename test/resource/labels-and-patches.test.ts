import t from 'tap';
import { KvEntry, retryOnConflict } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { collect, serverFor, testType } from '../support/server.js';

const Thing = testType('Thing');
const { client, http } = await serverFor(t, { modules: [{ types: [Thing] }] });
const names = async (options) => (await client.list(Thing, options)).map(({ id }) => id.name);
const PATH = '/api/test/v1/thing';

t.test('a label moves the version and not the generation, and only a patch removes the last', async (t) => {
  const first = await client.write(Thing, { name: 'l', labels: { tier: 'web' }, data: {} });
  const second = await client.write(Thing, { name: 'l', labels: { tier: 'api' }, data: {} });
  t.ok(second.version > first.version);
  t.equal(second.generation, first.generation);
  t.same((await client.write(Thing, { name: 'l', data: { address: 'a' } })).labels, { tier: 'api' });
  t.same((await client.patch(Thing, 'l', { labels: { tier: null } })).labels, {});
  await t.rejects(client.write(Thing, { name: 'l', labels: { 'a b': 'c' }, data: {} }), {
    code: 'invalid_argument',
    violations: [{ field: 'labels["a b"]' }],
  });
});

t.test("selectors have Kubernetes' meaning", async (t) => {
  const all = { 's-a': { tier: 'web', 'acme.io/canary': '' }, 's-b': { tier: 'api' }, 's-c': { zone: 'x' } };
  for (const [name, labels] of Object.entries(all)) await client.write(Thing, { name, labels, data: {} });
  const cases = {
    'tier=web': 'a',
    'tier == api': 'b',
    'tier!=web': 'bc',
    'tier in (web, api)': 'ab',
    'tier notin (web),tier': 'b',
    'acme.io/canary': 'a',
    'acme.io/canary=': 'a',
    '!tier': 'c',
    'tier=we': '',
    constructor: '',
  };
  for (const [labelSelector, wanted] of Object.entries(cases))
    t.equal((await names({ prefix: 's-', labelSelector })).join('').replaceAll('s-', ''), wanted, labelSelector);
  for (const labelSelector of ['tier in web', '=a', 'a=b,', '!a=b', 'a>1'])
    await t.rejects(names({ labelSelector }), { code: 'invalid_argument' }, labelSelector);
  const page = (await http.get(`${PATH}?label_selector=tier&page_size=1`)).json;
  const next = (await http.get(`${PATH}?label_selector=tier&page_size=1&page_token=${page.nextPageToken}`)).json;
  t.same(
    [page, next].flatMap(({ resources }) => resources.map(({ id }) => id.name)),
    ['s-a', 's-b'],
  );
});

t.test('a resource that stops matching a watch is sent as a delete', async (t) => {
  const stop = new AbortController();
  t.teardown(() => stop.abort());
  const seen = collect(
    client.watch(Thing, { labelSelector: 'on=yes', filter: 'data.address != "off"', signal: stop.signal }),
  );
  await waitFor(() => seen.events.length === 1);
  await client.write(Thing, { name: 'w', data: {} });
  for (const patch of [
    { labels: { on: 'yes' } },
    { labels: { on: 'no' } },
    { labels: { on: 'yes' } },
    { data: { address: 'off' } },
  ])
    await client.patch(Thing, 'w', patch);
  await waitFor(() => seen.events.length === 5);
  t.same(
    seen.events.map(({ kind }) => kind),
    ['end-of-snapshot', 'upsert', 'delete', 'upsert', 'delete'],
  );
});

t.test('two writers patch different fields 1,000 times each, with no conflict and no lost update', async (t) => {
  await client.write(Thing, { name: 'shared', data: {} });
  const wrong = await Promise.all(
    ['address', 'name'].map(async (field) => {
      const other = field === 'name' ? 'address' : 'name';
      let [faults, latest] = [0, 0];
      for (let n = 1; n <= 1000; n++) {
        const { data } = await client.patch(Thing, 'shared', { data: { [field]: String(n) } }, { fieldManager: field });
        if (data[field] !== String(n) || Number(data[other]) < latest) faults++;
        latest = Number(data[other]);
      }
      return faults;
    }),
  );
  t.same(wrong, [0, 0]);
  t.match(await client.read(Thing, 'shared'), {
    data: { address: '1000', name: '1000' },
    fieldOwners: { '/data/address': 'address', '/data/name': 'name' },
  });
  t.equal(
    (await client.write(Thing, { name: 'shared', data: {} })).fieldOwners,
    undefined,
    'a write clears the owners',
  );
});

t.test('PATCH merges, takes a version, and names the field that is wrong', async (t) => {
  const { version } = (await http.put(`${PATH}/p`, { data: { address: 'a', meta: { a: '1', b: '2' } } })).json;
  const patch = (body, query = '', type = 'application/merge-patch+json') =>
    http.send('PATCH', `${PATH}/p${query}`, body, { 'Content-Type': type });
  t.same((await patch({ data: { meta: { a: null, c: '3' } } })).json.data, { address: 'a', meta: { b: '2', c: '3' } });
  t.equal((await patch({ data: {} }, `?version=${version}`)).status, 409);
  t.equal((await patch([], '', 'application/json-patch+json')).status, 400);
  t.equal((await patch({ owner: {} })).status, 400);
  t.equal((await http.send('PATCH', `${PATH}/absent`, {})).status, 404);
  const { status, headers } = await patch({ data: { locality: { zone: 7 } } });
  t.match([status, JSON.parse(headers['x-praetor-violations'])], [400, [{ field: 'data.locality.zone' }]]);
});

t.test('a patch of a key is seen on /v1', async (t) => {
  await http.put('/v1/kv/patched', 'text');
  await client.patch(KvEntry, 'patched', { data: { flags: 7 }, labels: { a: 'b' } });
  await http.put('/v1/kv/patched?flags=7', 'other');
  t.match((await http.get('/v1/kv/patched')).json, [{ Flags: 7 }]);
  t.same((await client.read(KvEntry, 'patched')).labels, { a: 'b' });
});

t.test('a PUT with no version keeps the finalizers, unless it names them', async (t) => {
  const put = async (body) => (await http.put(`${PATH}/held`, body)).json;
  await put({ metadata: { finalizers: 'x/clean' }, data: {} });
  t.same((await put({ data: { address: 'b' } })).metadata, { finalizers: 'x/clean' });
  t.notOk((await put({ metadata: { finalizers: '' }, data: {} })).metadata?.finalizers);
});

t.test('a filter selects one condition by its type', async (t) => {
  const resource = await client.write(Thing, { name: 'c', data: {} });
  await client.writeStatus(resource, 'ctl', [
    { type: 'Complete', state: 2 },
    { type: 'Ready', state: 1 },
  ]);
  t.same(await names({ filter: 'condition.Complete.state == STATE_TRUE' }), []);
  t.same(await names({ filter: 'condition.Ready.state == STATE_TRUE' }), ['c']);
  t.same(await names({ filter: 'status.ctl.condition.Complete.state == STATE_FALSE' }), ['c']);
});

t.test('retryOnConflict retries only conflicts', async (t) => {
  await client.write(Thing, { name: 'n', data: { address: '0' } });
  const add = () =>
    retryOnConflict(async () => {
      const { id, version, data } = await client.read(Thing, 'n');
      await client.write(Thing, { ...id, version, data: { address: String(Number(data.address) + 1) } });
    });
  await Promise.all(Array.from({ length: 8 }, add));
  t.equal((await client.read(Thing, 'n')).data.address, '8');
  let attempts = 0;
  await t.rejects(
    retryOnConflict(() => Promise.reject(new Error(`attempt ${++attempts}`))),
    { message: 'attempt 1' },
  );
});

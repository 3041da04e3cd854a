import { create } from '@bufbuild/protobuf';
import t from 'tap';
import { WatchEventSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { LocalitySchema, NodeSchema } from '../../gen/praetor/catalog/v1/node_pb.js';
import { ServiceSplitterSchema } from '../../gen/praetor/mesh/v1/entries_pb.js';
import { mergeWrite } from '../../internal/resource/versions/merge.js';
import { conversionFrom, defineType, TypeStorage } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { collect, scratchDirectory, serverFor } from '../support/server.js';

const kind = { group: 'test', kind: 'Place', scope: 'namespace' };
const V1 = defineType({
  ...kind,
  version: 'v1',
  schema: NodeSchema,
  validate({ address }) {
    if (address === 'nowhere') throw new Error('no such address');
  },
});
const second = { ...kind, version: 'v2', schema: LocalitySchema, indexes: { region: ({ region }) => region } };
// v1's name and v2's zone have no place in the other version.
const conversion = conversionFrom(V1, {
  up: ({ address }) => ({ region: address }),
  down: ({ region }) => ({ address: region }),
});
const V2 = defineType({ ...second, conversion });

t.test('all versions show one resource, and a round trip loses nothing', async (t) => {
  const { client } = await serverFor(t, { modules: [{ types: [V1, V2] }] });
  const stop = new AbortController();
  t.teardown(() => stop.abort());
  const seen = collect(client.watch(V2, { signal: stop.signal }));
  await waitFor(() => seen.events.length === 1);
  const { id } = await client.write(V1, { name: 'a', data: { address: 'north', name: 'only in v1' } });
  t.match(await client.read(V2, 'a'), { id: { uid: id.uid, type: V2.id }, data: { region: 'north' } });
  await client.write(V2, { name: 'a', data: { region: 'south', zone: 'only in v2' } });
  t.match((await client.read(V1, 'a')).data, { address: 'south', name: 'only in v1' });
  await client.patch(V1, 'a', { data: { address: 'east' } });
  t.match(await client.list(V2, { match: { index: 'region', value: 'east' } }), [{ data: { zone: 'only in v2' } }]);
  await t.rejects(client.write(V2, { name: 'a', data: { region: 'nowhere' } }), { message: /no such address/ });
  await client.delete(V1, 'a');
  await waitFor(() => seen.events.length === 5);
  t.same(
    seen.events.slice(1).map(({ resource }) => resource.data.region),
    ['north', 'south', 'east', 'east'],
  );
});

t.test('a migration changes no version, survives a restart, and lets the first version go', async (t) => {
  const dataDir = scratchDirectory();
  const open = (types) => serverFor(t, { dataDir, modules: [{ types }] });
  const old = await open([V1]);
  await old.client.transact(({ write }) => {
    for (let n = 0; n < 1000; n++) write(V1, { name: `p${n}`, data: { address: `r${n % 10}` } });
  });
  const { version } = await old.client.read(V1, 'p7');
  await old.stop();
  const both = await open([V1, V2]);
  await both.client.write(TypeStorage, { name: 'test.v1.place', data: { storedVersion: 'v2' } });
  await both.stop();
  const resumed = await open([V1, V2]);
  await waitFor(async () => !(await resumed.client.read(TypeStorage, 'test.v1.place')).data.migrating);
  await resumed.stop();
  const Alone = defineType({ ...second, firstVersion: 'v1' });
  const { client } = await open([Alone]);
  t.match(await client.read(Alone, 'p7'), { version, data: { region: 'r7' } });
  t.equal((await client.list(Alone, { match: { index: 'region', value: 'r3' } })).length, 100);
});

t.test('types that declare nothing stay unrelated', async (t) => {
  const Other = defineType(second);
  const { client } = await serverFor(t, { modules: [{ types: [V1, Other] }] });
  await client.write(V1, { name: 'a', data: {} });
  t.equal(await client.read(Other, 'a'), undefined);
});

t.test('what a version has no place for stays with its item of a list, and inside a oneof', async (t) => {
  const list = (...splits) => create(ServiceSplitterSchema, { splits });
  const [a, b] = [{ service: 'a' }, { service: 'b' }];
  const stored = list({ ...a, namespace: 'of a' }, { ...b, namespace: 'of b' });
  t.same(
    mergeWrite(ServiceSplitterSchema, { stored, seen: list(a, b), written: list({ ...b, weight: 3 }) }),
    list({ ...b, weight: 3, namespace: 'of b' }),
  );
  const choice = (value) => create(WatchEventSchema, { event: { case: 'upsert', value: { resource: value } } });
  const forms = {
    stored: choice({ version: '1', generation: 'kept' }),
    seen: choice({ version: '1' }),
    written: choice({ version: '2' }),
  };
  t.same(mergeWrite(WatchEventSchema, forms), choice({ version: '2', generation: 'kept' }));
});

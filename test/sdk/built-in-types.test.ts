import t from 'tap';
import { defineQueryRoute } from '../../sdk/index.js';
import * as types from '../../sdk/types.js';
import { modules } from '../support/routes.js';
import { serverFor } from '../support/server.js';

/** These hold a module's own bookkeeping, or what it derives from other types. */
const PRIVATE = `
  acl.v1.Bootstrap ca.v1.Delegation catalog.v1.ServiceSummary core.v1.DeletedOwner core.v1.SnapshotRun kv.v1.Expiry
  mesh.v1.DiscoveryChain mesh.v1.GatewayLinks operator.v1.Migration operator.v1.MigrationReport
  replication.v1.Removal session.v1.LockDelay sync.v1.Cluster`;

t.test('every built-in type is exported with its indexes, or is known to be private', async (t) => {
  const describe = ({ id, indexes = {} }) => `${id} ${Object.keys(indexes)}`;
  const served = modules.flatMap((module) => module.types ?? []).filter(({ id }) => !PRIVATE.split(/\s+/).includes(id));
  const exported = Object.values(types).filter((each) => each.schema);
  t.strictSame(exported.map(describe).sort(), served.map(describe).sort());
});

t.test("a view and a client give a service's instances as /v1/health/service does", async (t) => {
  const show = ({ node, service, checks }) => [node.data.name, service.data.id, ...checks.map(({ data }) => data.id)];
  const route = defineQueryRoute({
    path: '/instances/:options',
    summary: 'Instances',
    query: (view, { options }) => ({ json: types.serviceInstances(view, 'WEB', JSON.parse(options)).map(show) }),
  });
  const { http, client } = await serverFor(t, { modules: [{ routes: [route] }] });
  for (const [Node, ofNode, own, Tags] of [
    ['Up', 'passing', 'passing', ['v1']],
    ['up-too', 'passing', 'passing', []],
    ['node-down', 'critical', 'passing', ['v1']],
    ['warned', 'passing', 'warning', ['V1']],
  ]) {
    const Checks = [
      { Name: 'disk', Status: ofNode },
      { Name: 'http', ServiceID: 'Web-1', Status: own },
    ];
    const body = { Node, Address: '10.0.0.1', Service: { ID: 'Web-1', Service: 'web', Tags }, Checks };
    t.match(await http.put('/v1/catalog/register', JSON.stringify(body)), { status: 200 });
  }
  for (const [search, options, count] of [
    ['', {}, 4],
    ['passing', { passing: true }, 2],
    ['tag=v1', { tags: ['v1'] }, 3],
  ]) {
    const { json } = await http.get(`/v1/health/service/web?${search}`);
    const expected = json.map(({ Node, Service, Checks }) => [
      Node.Node,
      Service.ID,
      ...Checks.map(({ CheckID }) => CheckID),
    ]);
    t.equal(expected.length, count);
    t.strictSame((await http.get(`/instances/${encodeURIComponent(JSON.stringify(options))}`)).json, expected);
    t.strictSame((await types.listServiceInstances(client, 'WEB', options)).map(show).sort(), expected.sort());
  }
  t.match(await client.read(types.CatalogService, types.nameOnNode('Up', 'Web-1')), { data: { name: 'web' } });
});

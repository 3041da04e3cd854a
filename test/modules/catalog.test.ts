import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { describedNode, instance, must, passingNodes, register } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

t.test(
  "the server's node is in the catalog, by name in any case and by ID, and comes back if it is deleted",
  async (t) => {
    const { http } = await serverFor(t, {
      config: 'node_name = "Alpha.1" datacenter = "East" advertise_addr_wan = "2001:db8::1" node_meta { rack = "r1" }',
    });
    const node = await describedNode(http, 'ALPHA.1');
    t.match(node, {
      Node: 'Alpha.1',
      Address: '127.0.0.1',
      Datacenter: 'east',
      Meta: { rack: 'r1' },
      TaggedAddresses: { lan_ipv4: '127.0.0.1', wan_ipv6: '2001:db8::1' },
    });
    t.strictSame(await describedNode(http, node.ID), node);
    t.equal((await http.get('/v1/catalog/node/absent')).text, 'null');
    t.match(await http.put('/api/catalog/v1/node/Alpha.1', { data: { address: 'x' } }), {
      status: 400,
      text: 'lower case',
    });
    await must(http.del('/api/catalog/v1/node/alpha.1'));
    const again = await waitFor(async () => (await http.get('/v1/catalog/node/alpha.1')).json?.Node);
    t.ok(again.CreateIndex > node.CreateIndex);
  },
);

t.test('its ID outlasts a restart and a change of name', async (t) => {
  const dataDir = scratchDirectory();
  const nodes = [];
  for (const name of ['old', 'old', 'new']) {
    const { http, stop } = await serverFor(t, { dataDir, config: `node_name = "${name}"` });
    nodes.push(await describedNode(http, name));
    t.equal((await http.get('/api/catalog/v1/node')).json.resources.length, 1);
    await stop();
  }
  t.strictSame(nodes[1], nodes[0]);
  t.equal(nodes[2].ID, nodes[0].ID);
});

t.test('a query on a service sleeps through other writes and repeats, and wakes for a delete', async (t) => {
  const { http } = await serverFor(t);
  await register(http, 'n1', instance('web'));
  const paths = ['/v1/health/service/web', '/v1/catalog/service/web', '/v1/health/service/absent'];
  const indexes = () => Promise.all(paths.map(async (path) => (await http.get(path)).index));
  const before = await indexes();
  t.ok(before.every((index) => index >= 1));
  const parked = http.get(`${paths[0]}?index=${before[0]}`);
  await register(http, 'n2', instance('db'));
  await register(http, 'n1', instance('db'));
  await register(http, 'n1', instance('web'));
  await http.put('/v1/kv/a', '1');
  await waitFor(async () => (await http.get('/api/catalog/v1/service/n1/web')).json.status?.['catalog/health']);
  t.strictSame(await indexes(), before);
  await http.put('/v1/catalog/deregister', { Node: 'n1', ServiceID: 'web' });
  const woken = await parked;
  t.strictSame([woken.json, woken.index > before[0]], [[], true]);
});

t.test('look-ups ignore letter case and answers keep it, through a snapshot too', async (t) => {
  const { http } = await serverFor(t);
  await register(http, 'Node-A', instance('Web'));
  await register(http, 'Node-A', { Check: { Node: 'NODE-a', CheckID: 'disk', Status: 'passing' } });
  await register(http, 'Node-B', instance('Web'));
  await must(http.put('/v1/catalog/deregister', { Node: 'node-b' }));
  const other = await serverFor(t);
  await must(other.http.put('/v1/snapshot', (await http.get('/v1/snapshot')).bytes));
  for (const each of [http, other.http]) {
    const { json } = await each.get('/v1/health/service/wEB');
    t.equal(json.length, 1);
    t.match(json[0], { Node: { Node: 'Node-A' }, Service: { Service: 'Web' }, Checks: [{ CheckID: 'disk' }, {}] });
  }
});

t.test('JSON keys match in any case and in snake case, and names such as __proto__ are data', async (t) => {
  const { http } = await serverFor(t);
  const service = '{"service":"__proto__","TAGS":["constructor"],"enable_tag_override":true,"meta":{"__proto__":"x"}}';
  await must(http.put('/v1/catalog/register', `{"node":"n","ADDRESS":"192.0.2.1","service":${service}}`));
  const [row] = (await http.get('/v1/catalog/service/__proto__?tag=constructor')).json;
  t.strictSame([row.ServiceEnableTagOverride, Object.entries(row.ServiceMeta)], [true, [['__proto__', 'x']]]);
  t.match((await http.get('/v1/catalog/services')).text, '"__proto__":["constructor"]');
  t.strictSame((await http.get('/v1/catalog/nodes?node-meta=constructor:x')).json, []);
});

t.test('a bad registration or filter is a 400 that names the place, and changes nothing', async (t) => {
  const { http } = await serverFor(t);
  for (const [more, text] of [
    [{ Service: { Service: 'a', Port: 70_000 } }, 'Service.Port'],
    [{ Service: { Service: 'a', Kind: 'odd' } }, 'Kind'],
    [{ Service: { Service: 'a', Tags: 'x' } }, 'Service.Tags'],
    [{ Service: { Service: 'a' }, Check: { CheckID: 'c', Status: 'fine' } }, 'Status'],
    [{ Service: { Service: 'a' }, Check: { CheckID: 'c', ServiceID: 'b' } }, 'ServiceID'],
    [{ Servcie: {} }, 'Servcie'],
    [{ ID: '7' }, 'ID'],
  ]) {
    t.match(await http.put('/v1/catalog/register', { Node: 'n', Address: 'a', ...more }), { status: 400, text });
  }
  t.equal((await http.get('/v1/catalog/node/n')).json, null);
  const filtered = (path, filter) => http.get(`${path}?filter=${encodeURIComponent(filter)}`);
  t.match(await filtered('/v1/health/service/a', 'Service.Prot == 1'), { status: 400, text: 'position 1' });
  t.match(await filtered('/v1/catalog/services', 'ServicePort == x'), { status: 400, text: 'is a number' });
  await register(http, 'n', { Check: { CheckID: 'c', Output: 'a'.repeat(100_000) } });
  t.match(await filtered('/v1/health/state/any', 'Output matches "(a?){100}b"'), { status: 400, text: 'too complex' });
});

t.test("the generic service shows the catalog, keeps its rules, and has each instance's health", async (t) => {
  const { http } = await serverFor(t);
  const reason = (wanted) =>
    waitFor(async () => {
      const { status } = (await http.get('/api/catalog/v1/service/n/web')).json;
      return status['catalog/health'].conditions[0].reason === wanted;
    });
  await register(http, 'n', instance('web'));
  await reason('passing');
  await must(http.put('/api/catalog/v1/check/n/disk', { data: { status: 'warning' } }));
  await reason('warning');
  t.strictSame(await passingNodes(http, 'web'), []);
  t.match(await http.put('/api/catalog/v1/check/n/x', { data: { serviceId: 'absent' } }), { status: 400 });
  t.match(await http.del('/api/catalog/v1/servicesummary/web'), { status: 400 });
  await must(http.del('/api/catalog/v1/node/n'));
  t.strictSame((await http.get('/v1/health/node/n')).json, []);
  t.notOk('web' in (await http.get('/v1/catalog/services')).json);
});

t.test('?near sorts by the coordinates', async (t) => {
  const { http } = await serverFor(t);
  for (const [Node, x] of Object.entries({ a: 0, b: 3, c: 1 })) {
    await register(http, Node, instance('web'));
    await must(http.put('/v1/coordinate/update', { Node, Coord: { Vec: [x, 0, 0, 0, 0, 0, 0, 0], Height: 1e-5 } }));
  }
  const { json } = await http.get('/v1/catalog/service/web?near=b');
  t.equal(json.map(({ Node }) => Node).join(), 'b,c,a');
});

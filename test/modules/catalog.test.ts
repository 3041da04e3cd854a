import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const nodeOf = (http, name) => waitFor(async () => (await http.get(`/v1/catalog/node/${name}`)).json?.Node);

t.test(
  "the server's node is in the catalog, by name in any case and by ID, and comes back if it is deleted",
  async (t) => {
    const { http } = await serverFor(t, {
      config: 'node_name = "Alpha.1" datacenter = "East" advertise_addr_wan = "2001:db8::1" node_meta { rack = "r1" }',
    });
    const node = await nodeOf(http, 'ALPHA.1');
    t.match(node, {
      Node: 'Alpha.1',
      Address: '127.0.0.1',
      Datacenter: 'east',
      Meta: { rack: 'r1' },
      TaggedAddresses: { lan_ipv4: '127.0.0.1', wan_ipv6: '2001:db8::1' },
    });
    t.strictSame(await nodeOf(http, node.ID), node);
    t.equal((await http.get('/v1/catalog/node/absent')).text, 'null');
    t.match(await http.put('/api/catalog/v1/node/alpha.1', { data: { address: 'x' } }), {
      status: 400,
      text: 'another letter case',
    });
    await http.del('/api/catalog/v1/node/Alpha.1');
    t.ok((await nodeOf(http, 'alpha.1')).CreateIndex > node.CreateIndex);
  },
);

t.test('its ID outlasts a restart and a change of name', async (t) => {
  const dataDir = scratchDirectory();
  const nodes = [];
  for (const name of ['old', 'old', 'new']) {
    const { http, stop } = await serverFor(t, { dataDir, config: `node_name = "${name}"` });
    nodes.push(await nodeOf(http, name));
    t.equal((await http.get('/api/catalog/v1/node')).json.resources.length, 1);
    await stop();
  }
  t.strictSame(nodes[1], nodes[0]);
  t.equal(nodes[2].ID, nodes[0].ID);
});

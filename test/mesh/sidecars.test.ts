import t from 'tap';
import { guardedServer, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { ALL_HTTP, configure } from '../support/mesh.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const REGISTER = '/v1/agent/service/register';
const withSidecar = (Name, more = {}) => ({
  Name,
  Port: 1,
  Connect: { SidecarService: { Check: { TTL: '1h' }, ...more } },
});

t.test('a sidecar keeps its port and its service across a restart', async (t) => {
  const options = { dataDir: scratchDirectory() };
  const first = await serverFor(t, options);
  await Promise.all(['a', 'b'].map((name) => must(first.http.put(REGISTER, withSidecar(name)))));
  const portsOf = async ({ http }) =>
    Object.values((await http.get('/v1/agent/services')).json)
      .map(({ ID, Port }) => `${ID} ${Port}`)
      .sort();
  const before = await portsOf(first);
  t.strictSame(before.map((line) => line.split(' ')[1]).sort(), ['1', '1', '21000', '21001']);
  await first.stop();
  const second = await serverFor(t, options);
  t.strictSame(await portsOf(second), before);
  await must(second.http.put('/v1/agent/service/deregister/a'));
  t.strictSame(await portsOf(second), before.slice(2));
});

t.test('a faulty or forbidden sidecar registers nothing', async (t) => {
  const { root, grant } = await guardedServer(t);
  for (const more of [
    { ID: 'x' },
    { Connect: { SidecarService: {} } },
    { Proxy: { Upstreams: [{ DestinationName: 'b' }] } },
  ])
    t.equal((await root.put(REGISTER, withSidecar('a', more))).status, 400);
  t.equal((await (await grant(rule('service', 'a', 'write'))).put(REGISTER, withSidecar('a'))).status, 403);
  const owner = await grant(rule('service_prefix', 'a', 'write'));
  t.equal((await owner.put(REGISTER, withSidecar('a', { Proxy: { DestinationServiceName: 'bank' } }))).status, 403);
  t.strictSame((await root.get('/v1/agent/services')).json, {});
});

t.test("a service's proxies are hidden from who may not read it", async (t) => {
  const { root, grant } = await guardedServer(t);
  await must(root.put(REGISTER, withSidecar('db'), {}));
  const all = rule('service_prefix', '', 'read') + rule('node_prefix', '', 'read');
  const countFor = async (rules) => (await (await grant(rules)).get('/v1/health/connect/db')).json.length;
  t.strictSame([await countFor(all), await countFor(all + rule('service', 'db', 'deny'))], [1, 0]);
});

t.test('a proxy has its defaults though the token that registered it is gone', async (t) => {
  const { root, grant } = await guardedServer(t);
  await configure(root, ALL_HTTP);
  const owner = await grant(rule('service_prefix', 'a', 'write'));
  await must(owner.put(REGISTER, withSidecar('a')));
  await owner.revoke();
  t.same((await root.get('/v1/agent/service/a-sidecar-proxy')).json.Proxy.Config, ALL_HTTP.Config);
});

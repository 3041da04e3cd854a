import { X509Certificate } from 'node:crypto';
import t from 'tap';
import { proxyFor } from '../support/ads.js';
import { eventually, startDatacenter } from '../support/datacenters.js';
import { filling, meshFor } from '../support/envoy-mesh.js';
import { addressOf, allAt, endpointsIn, named } from '../support/envoy-rules.js';

const addressesOf = (listeners) =>
  Object.values(listeners)
    .map(({ address }) => addressOf(address))
    .sort();

async function gatewayFor(t, kind, more = {}) {
  const mesh = await meshFor(t);
  await mesh.local({ Kind: `${kind}-gateway`, Name: 'gate', Port: 8443, ...more });
  return { ...mesh, ...proxyFor(t, mesh.address, 'gate') };
}

t.test('an ingress gateway has a listener for each port of its entry', async (t) => {
  const { entry, native, has, until } = await gatewayFor(t, 'ingress');
  await until();
  t.same(has.listener, {});
  for (const name of ['api', 'web']) await entry('service-defaults', name, { Protocol: 'http' });
  for (const name of ['api', 'web', 'db']) await native(name, 1);
  const web = { Name: 'web', Hosts: ['web.example'], RequestHeaders: { Set: { 'x-via': 'gate' } }, MaxConnections: 5 };
  const Listeners = [
    { Port: 5432, Services: [{ Name: 'db' }] },
    { Port: 443, Protocol: 'http', TLS: { Enabled: true, TLSMinVersion: 'TLSv1_2' }, Services: [web] },
    { Port: 80, Protocol: 'http', Services: [{ Name: '*' }] },
  ];
  await entry('ingress-gateway', 'gate', { Listeners, Defaults: { MaxConnections: 9 } });
  await until(() => has.routes[443]);
  t.same(addressesOf(has.listener), ['0.0.0.0:443', '0.0.0.0:5432', '0.0.0.0:80']);
  t.match(allAt(named(has.listener, 'tcp'), 'cluster'), [/\bdb\./]);
  t.same(allAt(has.routes[80], 'domains'), ['api.ingress.*', 'web.ingress.*']);
  t.same(allAt(has.routes[443], 'domains'), ['web.example', 'web.example:443']);
  t.same(allAt(has.routes[443], 'header'), [{ key: 'x-via', value: 'gate' }]);
  t.same(allAt(has.listener, 'tls_minimum_protocol_version'), ['TLSv1_2']);
  t.same(allAt(has.listener, 'require_client_certificate'), []);
  const leaf = new X509Certificate(named(has.secret, 'leaf').tls_certificate.certificate_chain.inline_string);
  for (const host of ['web.example', 'api.ingress.consul']) t.ok(leaf.checkHost(host), host);
});

t.test("a host with a port is that service's alone", async (t) => {
  const { entry, has, until } = await gatewayFor(t, 'ingress');
  await entry('proxy-defaults', 'global', { Config: { protocol: 'http' } });
  const Services = [
    { Name: 'api', Hosts: ['Shop.example'] },
    { Name: 'web', Hosts: ['shop.example:80'] },
  ];
  await entry('ingress-gateway', 'gate', { Listeners: [{ Port: 80, Protocol: 'http', Services }] });
  await until(() => has.routes[80]);
  t.same(
    has.routes[80].virtual_hosts.map(({ domains }) => domains),
    [['shop.example'], ['shop.example:80']],
  );
});

t.test('a terminating gateway stands in for each linked service and subset', async (t) => {
  const { entry, native, has, until } = await gatewayFor(t, 'terminating');
  await until();
  t.same(Object.keys(has.secret), [], 'it has no key while none is linked');
  const outside = (name, port, more) => native(name, port, 'passing', { Connect: {}, ...more });
  await outside('billing', 443, { Address: 'billing.example' });
  await outside('mail', 25, { Address: 'a.example' });
  await outside('mail', 26, { Address: 'b.example' });
  await outside('db', 1, { Meta: { v: '1' } });
  await outside('db', 2);
  await entry('service-defaults', 'billing', { Protocol: 'http' });
  await entry('service-resolver', 'db', { Subsets: { v1: { Filter: 'Service.Meta.v == "1"' } } });
  const billing = { Name: 'billing', CAFile: '/ca.pem', CertFile: '/c.pem', KeyFile: '/k.pem', SNI: 'billing.example' };
  await entry('terminating-gateway', 'gate', { Services: [billing, { Name: '*' }] });
  await until(
    () => allAt(has.listener, 'server_names').length === 4 && named(has.cluster, 'mail').type === 'STRICT_DNS',
  );
  t.same(Object.keys(has.secret).sort(), ['leaf:default/billing', 'leaf:default/db', 'leaf:default/mail', 'roots']);
  const cluster = named(has.cluster, 'billing');
  t.equal(cluster.type, 'LOGICAL_DNS');
  t.same(allAt(cluster, 'filename').sort(), ['/c.pem', '/ca.pem', '/k.pem']);
  t.same([...allAt(cluster, 'sni'), ...allAt(cluster, 'exact')], ['billing.example', 'billing.example']);
  t.same(endpointsIn(named(has.endpoints, 'v1.db.')), ['127.0.0.1:1 HEALTHY']);
  t.equal(endpointsIn(named(has.endpoints, 'db.')).length, 2);
  t.equal(allAt(has.listener, 'policies').length, 4, 'each is behind its intentions');
});

t.test('a gateway listens at each of its addresses that is an IP address', async (t) => {
  const Config = {
    envoy_gateway_bind_tagged_addresses: true,
    envoy_gateway_bind_addresses: { more: { address: '127.0.0.3', port: 3 } },
  };
  const TaggedAddresses = { lan: { Address: '127.0.0.2', Port: 2 }, wan: { Address: 'gate.example', Port: 443 } };
  const { has, until } = await gatewayFor(t, 'mesh', { Address: 'gate.example', TaggedAddresses, Proxy: { Config } });
  await until();
  t.same(addressesOf(has.listener), ['0.0.0.0:8443', '127.0.0.2:2', '127.0.0.3:3']);
});

t.test('mesh gateways carry an upstream to another datacenter, in each mode', async (t) => {
  const config = 'ports { grpc = 18502 }';
  const near = await startDatacenter(t, 'dc1', { config });
  const far = await startDatacenter(t, 'dc2', { config: `${config} primary_datacenter = "dc1"`, peer: near });
  const [here, there] = [filling(near.http), filling(far.http)];
  const gateway = (n) => ({
    Kind: 'mesh-gateway',
    Name: 'gate',
    Address: `127.0.${n}.1`,
    Port: 8443,
    TaggedAddresses: { wan: { Address: `127.0.${n}.2`, Port: 443 } },
  });
  await here.local(gateway(1));
  await there.local(gateway(2));
  await there.native('db', 5432);
  await eventually(async () => (await near.http.get('/v1/catalog/datacenters')).json.length > 1);
  const open = ({ server }, id) => proxyFor(t, `${server.host}:18502`, id);
  let serverName;
  for (const [Mode, way] of Object.entries({
    none: '127.0.0.1:5432',
    local: '127.0.1.1:8443',
    remote: '127.0.2.2:443',
  })) {
    const upstream = { DestinationName: 'db', Datacenter: 'dc2', LocalBindPort: 9000, MeshGateway: { Mode } };
    await here.sidecar(Mode, { Upstreams: [upstream] });
    const { has, until } = open(near, `${Mode}-proxy`);
    await until(() => endpointsIn(has.endpoints).length > 0);
    t.same(endpointsIn(has.endpoints), [`${way} HEALTHY`], Mode);
    [serverName] = allAt(has.cluster, 'sni');
  }
  const [outward, inward] = [open(near, 'gate'), open(far, 'gate')];
  const [pattern] = await outward.until(
    ({ listener }) => allAt(listener, 'server_names').length && allAt(listener, 'server_names'),
  );
  t.ok(serverName.endsWith(pattern.slice(1)), 'the near gateway knows the name as one of dc2');
  t.same(endpointsIn(named(outward.has.endpoints, 'dc2.')), ['127.0.2.2:443 HEALTHY']);
  t.same(endpointsIn(await inward.until(({ endpoints }) => endpoints[serverName])), ['127.0.0.1:5432 HEALTHY']);
});

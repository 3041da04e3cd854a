// Requests for another datacenter.
import t from 'tap';
import { BINARY, launch } from '../support/binary.js';
import { PORTS } from '../support/cluster.js';
import { eventually, startDatacenter } from '../support/datacenters.js';
import { instance, lookUp, must, register } from '../support/discovery.js';
import { httpClient, setOp } from '../support/http.js';

const KEY = 'encrypt = "cg8StVXbQJ0gPvMd9o7yrg=="';
const west = await startDatacenter(t, 'west', { config: KEY });
const east = await startDatacenter(t, 'east', { config: KEY, peer: west });
const north = await startDatacenter(t, 'north', { config: KEY, peer: west });
const client = await west.cluster.startClient('-datacenter=west', '-hcl', KEY);
const callers = [west.server, client];
await eventually(async () => (await west.http.get('/v1/catalog/datacenters')).json.length === 3);

t.test('reads, writes and blocking queries cross, from a server and from a client agent', async (t) => {
  for (const { http, name } of callers) {
    const path = `/v1/kv/a%2F%2F${name}%20?dc=EAST`;
    const absent = await http.get(path);
    const parked = http.get(`${path}&raw&index=${absent.index}`);
    await must(http.put(`${path}&flags=18446744073709551615`, 'value'));
    t.strictSame([absent.status, (await parked).text], [404, 'value']);
    t.match((await east.http.get(path)).text, '18446744073709551615');
    t.equal((await west.http.get(path.replace('EAST', 'west'))).status, 404);
    await must(http.put('/v1/txn?dc=east', [setOp(name, 'txn')]));
    t.equal((await http.get(`/api/kv/v1/entry/${name}?dc=east`)).json.data.value, btoa('txn'));
    t.equal((await http.get('/v1/status/leader?dc=east')).json, east.server.address);
    const session = (await must(http.put('/v1/session/create?dc=east', { Node: 's1' }))).json.ID;
    t.equal((await east.http.get(`/v1/session/info/${session}`)).json.length, 1);
    await must(http.put('/v1/snapshot?dc=north', (await must(http.get('/v1/snapshot?dc=north'))).bytes));
    t.match(await http.get('/v1/kv/a?dc=south'), { status: 500, text: 'No path to datacenter' });
    t.equal((await http.get('/v1/agent/self?dc=east')).json.Config.Datacenter, 'west');
  }
});

t.test("each of a server's callers has a budget of its own there", async (t) => {
  const entry = { Kind: 'control-plane-request-limit', Name: 'all', Mode: 'enforcing', ReadRate: -1, WriteRate: -1 };
  await must(east.http.put('/v1/config', { ...entry, KV: { ReadRate: 0.001 } }));
  const [noisy, quiet] = ['127.0.0.2', '127.0.0.3'].map((localAddress) =>
    httpClient(`http://${west.server.host}:${PORTS.http}`, { localAddress }),
  );
  await eventually(async () => (await noisy.get('/v1/kv/absent?dc=east')).status === 429);
  t.equal((await quiet.get('/v1/kv/absent?dc=east')).status, 404);
  await must(east.http.del('/v1/config/control-plane-request-limit/all'));
  await eventually(async () => (await noisy.get('/v1/kv/absent?dc=east')).status === 404);
});

t.test("an agent's callers cannot reach the routes that only agents call", async (t) => {
  for (const { http } of callers)
    for (const dc of ['', '?dc=east']) {
      t.equal((await http.get(`/praetor/query/event.after${dc}`)).status, 404);
      t.equal((await http.put(`/%70raetor/command/txn.apply${dc}`)).status, 404);
      t.equal((await http.send('POST', `/praetor/procedure/ca.sign-agent${dc}`)).status, 404);
    }
});

t.test('a registration, an event and a DNS name can name one', async (t) => {
  await register(client.http, 'far', { Datacenter: 'east', ...instance('web') });
  t.match((await client.http.get('/v1/health/service/web?dc=east&cached')).json, [{ Node: { Datacenter: 'east' } }]);
  t.strictSame((await client.http.get('/v1/health/service/web?cached')).json, []);
  for (const { host, http, name } of callers) {
    const resolve = (text, type?) => lookUp(`${host}:${PORTS.dns}`, text, type);
    t.match((await resolve('web.service.east.consul', 'SRV')).data, [{ target: 'far.node.east.consul' }]);
    t.strictSame((await resolve('far.node.east.dc.consul')).data, ['192.0.2.1']);
    for (const absent of ['web.service.consul', 'web.service.south.consul'])
      t.equal((await resolve(absent)).rcode, 'NXDOMAIN');
    await must(http.put(`/v1/event/fire/${name}?dc=east`));
    await east.server.until(`/v1/event/list?name=${name}`, (events) => events.length === 1);
  }
  t.strictSame((await west.http.get('/v1/event/list')).json, []);
});

t.test('an agent with translate_wan_addrs sees WAN addresses there, and not here', async (t) => {
  const { http, host } = await west.cluster.startClient(
    '-datacenter=west',
    '-hcl',
    `${KEY} translate_wan_addrs = true`,
  );
  const service = instance('db', 'passing', {
    Address: '10.0.0.2',
    TaggedAddresses: { wan: { Address: '192.0.2.8', Port: 8080 } },
  });
  for (const Datacenter of ['east', 'west'])
    await register(http, 'twin', {
      Datacenter,
      Address: '10.0.0.1',
      TaggedAddresses: { wan: '192.0.2.7' },
      ...service,
    });
  const seen = async (caller, dc) => {
    const [{ Node, Service }] = (await caller.get(`/v1/health/service/db?dc=${dc}`)).json;
    return [Node.Address, Service.Address, Service.Port].join();
  };
  t.strictSame(
    [await seen(http, 'east'), await seen(http, 'west'), await seen(client.http, 'east')],
    ['192.0.2.7,192.0.2.8,8080', '10.0.0.1,10.0.0.2,80', '10.0.0.1,10.0.0.2,80'],
  );
  t.match(await http.get('/v1/catalog/node/twin?dc=east'), {
    text: '"Address":"192.0.2.7"',
    headers: { 'x-consul-translate-addresses': 'true' },
  });
  const names = ['twin.node.east', 'db.service.east', 'db.service'];
  const found = await Promise.all(
    names.map(async (name) => (await lookUp(`${host}:${PORTS.dns}`, `${name}.consul`)).data[0]),
  );
  t.strictSame(found, ['192.0.2.7', '192.0.2.8', '10.0.0.2']);
});

t.test('the command line, and a watch', async (t) => {
  t.match((await client.cli('catalog datacenters')).stdout, /^west\n(east\nnorth|north\neast)\n$/);
  t.match((await west.server.cli('members -wan')).stdout, /s1\.east .*alive/);
  const watch = launch(process.execPath, [
    BINARY,
    'watch',
    `-http-addr=${client.url}`,
    '-datacenter=east',
    '-type=key',
    '-key=watched',
    'cat',
  ]);
  t.teardown(() => watch.stop());
  await eventually(() => watch.stdout.includes('null'));
  t.match(await client.cli('kv put -datacenter=east watched news'), { code: 0 });
  await eventually(() => watch.stdout.includes(btoa('news')));
});

t.test('a new gossip key reaches every pool, and requests cross under it', async (t) => {
  const Key = Buffer.alloc(32, 7).toString('base64');
  for (const [method, body] of [
    ['POST', { Key }],
    ['PUT', { Key }],
    ['DELETE', { Key: KEY.split('"')[1] }],
  ])
    await must(
      client.http.send(method, '/v1/operator/keyring', body, { 'Content-Length': JSON.stringify(body).length }),
    );
  const rings = (await north.http.get('/v1/operator/keyring')).json;
  t.strictSame(
    rings.map(({ Keys }) => Object.keys(Keys)),
    Array(4).fill([Key]),
  );
  east.line.heal();
  await must(client.http.get('/v1/kv/watched?dc=east'));
});

t.test('a prepared query fails over, in order, past a datacenter that is down', async (t) => {
  await register(north.http, 'cold', { Address: '192.0.2.2', ...instance('web') });
  const create = (Name, Failover) =>
    must(west.http.send('POST', '/v1/query', { Name, Service: { Service: 'web', Failover } }));
  await create('listed', { Datacenters: ['south', 'east', 'north'] });
  await create('nearest', { NearestN: 1 });
  await create('targets', { Targets: [{ Namespace: 'other' }, { Datacenter: 'north' }] });
  const execute = async (name) => (await must(client.http.get(`/v1/query/${name}/execute`))).json;
  t.match(await execute('listed'), {
    Datacenter: 'east',
    Failovers: 1,
    Nodes: [{ Node: { Node: 'far', Datacenter: 'east' } }],
  });
  t.match(await execute('nearest'), { Datacenter: /east|north/, Failovers: 1 });
  t.match(await execute('targets'), { Datacenter: 'north', Failovers: 2 });
  await east.server.stop();
  t.match(await execute('listed'), { Datacenter: 'north', Failovers: 2 });
  for (const { host } of callers)
    t.match((await lookUp(`${host}:${PORTS.dns}`, 'listed.query.consul', 'SRV')).data, [
      { target: 'cold.node.north.consul' },
    ]);
  t.equal((await west.http.get('/v1/kv/a?dc=east')).status, 503);
  t.equal((await lookUp(west.dns, 'web.service.east.consul')).rcode, 'SERVFAIL', 'an outage is no empty answer');
  await register(west.http, 'near', instance('web'));
  t.match(await execute('listed'), { Datacenter: 'west', Failovers: 0 });
});

t.test('a server with no leader lists the datacenters', async (t) => {
  const waiting = await east.cluster
    .add([
      '-datacenter=east',
      '-bootstrap-expect=3',
      `-retry-join-wan=${west.wanHost}`,
      `-encrypt=${Buffer.alloc(32, 7).toString('base64')}`,
    ])
    .start();
  const names = await waiting.until('/v1/catalog/datacenters', ({ length }) => length === 3);
  t.strictSame([names[0], (await waiting.http.get('/v1/status/leader')).json], ['east', '']);
});

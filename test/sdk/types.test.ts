import { join } from 'node:path';
import t from 'tap';
import { guardedServer, ROOT } from '../support/acl.js';
import { launch, praetor } from '../support/binary.js';
import { TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { fileWith, WIDGET, widgetProto } from '../support/protos.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const WIDGETS = '/api/shop/v1/widget';
const cliOf =
  ({ url }, token = '') =>
  (...args) =>
    praetor(args, { env: { CONSUL_HTTP_ADDR: url, CONSUL_HTTP_TOKEN: token } });

t.test('a registered type is served through every endpoint, validated, and kept', async (t) => {
  const dataDir = scratchDirectory();
  const server = await serverFor(t, { dataDir, ports: { grpc: 0 } });
  const [{ http }, cli] = [server, cliOf(server)];
  t.match(await cli('type', 'register', '-dry-run', widgetProto()), { code: 0, stdout: 'Would register' });
  t.equal((await http.get(WIDGETS)).status, 400);
  t.match(await cli('type', 'register', widgetProto()), { code: 0, stdout: /^Registered shop.v1.Widget\n$/ });
  t.match(await http.put(`${WIDGETS}/a`, { data: { colour: 'x' } }), { status: 400, text: /colour.*at least 3/ });
  const data = { colour: 'teal', size: '18446744073709551615', parts: [{ name: 'lid' }] };
  const { version } = (await must(http.put(`${WIDGETS}/a`, { data }))).json;
  t.match((await http.put(`${WIDGETS}/a`, { data })).json, { version, data }, 'the same data changes nothing');
  await must(http.put(`${WIDGETS}/b`, { data: { colour: 'red' } }));
  t.same(
    (await http.get(`${WIDGETS}?filter=data.colour==red`)).json.resources.map(({ id }) => id.name),
    ['b'],
  );
  t.match(await cli('resource', 'read', 'shop.v1.Widget', 'a'), { stdout: '"lid"' });
  t.match(await cli('type', 'list'), { stdout: /shop.v1.Widget +namespace +shop.v1.Widget +registered/ });
  const id = { name: 'b', type: { group: 'shop', groupVersion: 'v1', kind: 'Widget' } };
  const { resource } = await grpcClient(t, server.addresses.grpc[0]).read({ id });
  t.same([resource.data.typeUrl, `${resource.data.value}`], ['type.googleapis.com/shop.v1.Widget', '\n\x03red']);
  t.match((await http.get('/openapi.json')).text, WIDGETS);

  const snapshot = (await http.get('/v1/snapshot')).bytes;
  const other = await serverFor(t);
  await must(other.http.put('/v1/snapshot', snapshot));
  t.same((await other.http.get(`${WIDGETS}/a`)).json.data, data, 'a snapshot has the type and its data');
  await server.stop();
  t.same((await (await serverFor(t, { dataDir })).http.get(`${WIDGETS}/a`)).json.data, data, 'so has a restart');
});

t.test('a change that would break stored data is refused, and so is removing a type in use', async (t) => {
  const server = await serverFor(t);
  const [{ http }, cli] = [server, cliOf(server)];
  const change = (from, to, ...flags) => cli('type', 'register', widgetProto(WIDGET.replace(from, to)), ...flags);
  await change('', '');
  await must(http.put(`${WIDGETS}/a`, { data: { colour: 'teal', size: 7 } }));
  const refused = [
    [change('uint64 size', 'string size'), 'from uint64 to string'],
    [change('uint64 size = 2;', ''), 'reserved 2'],
    [change('size = 2', 'size = 9'), 'has moved'],
    [change('string name', 'bool name'), 'Part has changed'],
    [change('min_len = 3', 'min_len = 5'), '"a" would be invalid'],
    [change('', '', '-scope=cluster'), 'its scope is namespace'],
    [change('', '', '-group=kv'), "Praetor's own"],
    [change('uint64', 'nonsense'), 'does not compile'],
    [cli('type', 'register', fileWith('a.binpb', 'junk')), 'neither'],
    [cli('type', 'remove', 'shop.v1.Widget'), 'still has resources'],
    [cli('type', 'remove', 'kv.v1.Entry'), "a module's"],
  ];
  for (const [run, stderr] of refused) t.match(await run, { code: 1, stderr });
  t.match(await change('uint64 size = 2;', 'uint64 size = 2; bool new = 4;'), { code: 0 });
  t.same((await http.get(`${WIDGETS}/a`)).json.data, { colour: 'teal', size: '7' });
  await http.del(`${WIDGETS}/a`);
  t.match(await cli('type', 'remove', 'shop.v1.Widget'), { code: 0 });
  t.equal((await http.put(`${WIDGETS}/a`, { data: { colour: 'teal' } })).status, 400);
});

t.test('so is one that would give stored numbers another meaning', async (t) => {
  const server = await serverFor(t);
  const schema = `syntax = "proto3"; package shop.v1;
    import "google/protobuf/any.proto"; import "google/protobuf/duration.proto"; import "google/protobuf/timestamp.proto";
    message Widget { Hue hue = 1; google.protobuf.Duration age = 2; google.protobuf.Any extra = 3; }
    enum Hue { NONE = 0; RED = 1; BLUE = 2; reserved 5; }`;
  const change = (from, to) => cliOf(server)('type', 'register', fileWith('w.proto', schema.replace(from, to)));
  await change('', '');
  const data = { hue: 'RED', extra: { '@type': 'type.googleapis.com/google.protobuf.Duration', value: '5s' } };
  t.same((await server.http.put(`${WIDGETS}/a`, { data })).json.data, data);
  t.match(await change('RED = 1; BLUE = 2', 'RED = 2; BLUE = 1'), { code: 1, stderr: 'has moved' });
  t.match(await change('reserved 5', 'PINK = 5'), { code: 1, stderr: 'reserving the number 5' });
  t.match(await change('Duration age', 'Timestamp age'), { code: 1, stderr: 'to google.protobuf.Timestamp' });
});

t.test('a descriptor set will do, and rules guard the type', async (t) => {
  const set = join(scratchDirectory(), 'set.binpb');
  await launch('node_modules/.bin/buf', ['build', 'examples/backups/proto', '-o', set]).exited;
  const server = await guardedServer(t);
  const team = await server.grant('resource_prefix "ops" "Backup" "team-" { policy = "write" }');
  t.match(await cliOf(server, team.token)('type', 'register', set), { code: 1, stderr: 'Permission denied' });
  t.match(await cliOf(server, ROOT)('type', 'register', set), { stdout: /Backup\n.*BackupRun\n/ });
  const statusOf = async (path) => (await team.put(`/api/ops/v1/${path}`, { data: {} })).status;
  t.same(await Promise.all(['backup/team-a', 'backup/other', 'backuprun/team-a'].map(statusOf)), [200, 403, 403]);
});

t.test('every server and client agent of a cluster serves it at once', async (t) => {
  const cluster = await new TestCluster(t).start();
  const agents = [...cluster.servers, await cluster.startClient()];
  const { followers } = await cluster.settled();
  t.match(await followers[0].cli(`type register ${widgetProto()}`), { code: 0 });
  for (const { http, name } of agents) {
    t.equal((await http.put(`${WIDGETS}/${name}`, { data: { colour: 'x' } })).status, 400);
    t.equal((await http.put(`${WIDGETS}/${name}`, { data: { colour: name.repeat(2) } })).status, 200);
  }
  for (const agent of agents) t.match(await agent.cli('resource list shop.v1.Widget'), { stdout: /c1c1.*s3s3/s });
});

t.test('a faulty rule or pattern is refused at registration, wherever it stands', async (t) => {
  const cli = cliOf(await serverFor(t));
  const register = (fields) => cli('type', 'register', widgetProto(fields));
  for (const fields of [
    'string a = 1 [(buf.validate.field).cel = { id: "a", expression: "((" }];',
    'string a = 1 [(buf.validate.field).string.pattern = "(("];',
    'Part part = 1; message Part { repeated bytes a = 1 [(buf.validate.field).repeated.items.bytes.pattern = "(?=a)"]; }',
  ])
    t.match(await register(fields), { code: 1, stderr: 'a rule in shop.v1.Widget is faulty' });
  t.match(await register('string a = 1 [(buf.validate.field).string.pattern = "(?i)^\\\\pL{1,1000}$"];'), { code: 0 });
});

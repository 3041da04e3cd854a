import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { createFileRegistry, fromBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { credentials, loadPackageDefinition, makeClientConstructor, status } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { service as healthService } from 'grpc-health-check';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { Entry } from '../gen/praetor/kv/v1/kv.js';
import { agentFor, durable } from '../support/binary.js';
import { grpcClient } from '../support/grpc.js';
import { collect, scratchDirectory } from '../support/server.js';

const type = { group: 'kv', groupVersion: 'v1', kind: 'Entry' };
const packed = (entry) => ({
  typeUrl: 'type.googleapis.com/praetor.kv.v1.Entry',
  value: Entry.encode(Entry.fromPartial(entry)).finish(),
});

const { http, grpcAddress } = await agentFor(t, durable(scratchDirectory()));

function connect(t, Client) {
  const client = new Client(grpcAddress, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  t.teardown(() => client.close());
  return client;
}

t.test('a key written through /v1 is at once a resource, and the other way round', async (t) => {
  const client = grpcClient(t, grpcAddress, { 'x-consul-consistency-mode': 'consistent' });
  const watch = collect(client.watchList({ type, namePrefix: 'App/' }));
  await waitFor(() => watch.events[0]?.endOfSnapshot);
  const id = { type, name: 'App//größe 1' };
  const path = '/v1/kv/App//gr%C3%B6%C3%9Fe%201';

  await http.put(`${path}?flags=18446744073709551615`, 'by http');
  const { resource } = await client.read({ id });
  const entry = Entry.decode(resource.data.value);
  t.strictSame([Buffer.from(entry.value).toString(), entry.flags], ['by http', 2n ** 64n - 1n]);
  t.equal(Number(resource.version), (await http.get(path)).index);

  const parked = http.get(`${path}?raw&index=${resource.version}`);
  await client.write({ resource: { ...resource, data: packed({ value: Buffer.from('by grpc') }) } });
  t.equal((await parked).text, 'by grpc');
  await t.rejects(client.write({ resource }), { code: status.ABORTED });
  await t.rejects(client.write({ resource: { id, data: packed({ value: Buffer.alloc(512 * 1024 + 1) }) } }), {
    code: status.RESOURCE_EXHAUSTED,
  });

  await client.delete({ id });
  t.equal((await http.get(path)).status, 404);
  await waitFor(() => watch.events.length === 4);
  t.strictSame(
    watch.events.map((event) => ['endOfSnapshot', 'upsert', 'delete'].find((kind) => event[kind])),
    ['endOfSnapshot', 'upsert', 'upsert', 'delete'],
  );
});

t.test('the health service reports the server and the resource service', async (t) => {
  const client = connect(t, makeClientConstructor(healthService, 'Health'));
  const check = promisify(client.check.bind(client));
  for (const service of ['', 'hashicorp.consul.resource.ResourceService'])
    t.match(await check({ service }), { status: 'SERVING' });
});

t.test('reflection describes the services and the types, completely', async (t) => {
  const proto = createRequire(import.meta.url).resolve(
    '@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto',
  );
  const stream = connect(
    t,
    loadPackageDefinition(loadSync(proto)).grpc.reflection.v1.ServerReflection,
  ).serverReflectionInfo();
  const symbols = ['hashicorp.consul.resource.ResourceService', 'praetor.kv.v1.Entry'];
  stream.write({ listServices: '*' });
  for (const fileContainingSymbol of symbols) stream.write({ fileContainingSymbol });
  const [services, ...answers] = await stream.end().toArray();
  t.strictSame(services.listServicesResponse.service.map(({ name }) => name).sort(), [
    'grpc.health.v1.Health',
    symbols[0],
  ]);
  for (const [position, { fileDescriptorResponse }] of answers.entries()) {
    const files = fileDescriptorResponse.fileDescriptorProto.map((bytes) =>
      fromBinary(FileDescriptorProtoSchema, bytes),
    );
    t.ok(
      createFileRegistry(files[0], (name) => files.find((file) => file.name === name)).get(symbols[position]),
      symbols[position],
    );
  }
});

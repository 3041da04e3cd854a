// The gRPC endpoint, by raw HTTP/2. The types that are written are ones that make the agent dial nothing.
import assert from 'node:assert/strict';
import { connect } from 'node:http2';
import { gzipSync } from 'node:zlib';
import { create, fromJson, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { ResourceService } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { NodeSchema } from '../../gen/praetor/catalog/v1/node_pb.js';
import { withLength } from '../../internal/lib/net/frames.js';
import { serverFor, testType } from '../support/server.js';
import { assertClear, assertNoErrors, dial, extremes, fuzz } from './harness.js';
import { enveloped, frame, openingOf, SERVICE } from './http2.js';
import { below, emptyFields, mutateBytes, mutateValue, nested, noise, some } from './mutators.js';

const MESSAGE_BYTES = 4 * 2 ** 20;
/** Its type, flags and stream. */
const GOAWAY = Buffer.of(7, 0, 0, 0, 0, 0);
const Item = testType('Item', { indexes: { address: ({ address }) => address } });
const [type, tenancy] = [
  { group: 'test', groupVersion: 'v1', kind: 'Item' },
  { partition: 'default', namespace: 'default' },
];
const id = { name: 'a', uid: '', type, tenancy };
const resource = { id, version: '', metadata: { a: 'b' } };
const data = {
  typeUrl: `type.googleapis.com/${NodeSchema.typeName}`,
  value: toBinary(NodeSchema, create(NodeSchema, { address: 'x', meta: { a: 'b' } })),
};

const samplesFor = (uid, generation) => ({
  write: { resource },
  mutateAndValidate: { resource: { ...resource, id: { ...id, name: 'b' }, owner: { ...id, uid } } },
  read: { id },
  writeStatus: {
    id: { ...id, uid },
    key: 'k',
    status: { observedGeneration: generation, conditions: [{ type: 'T', state: 1 }] },
  },
  list: {
    type,
    tenancy,
    namePrefix: '',
    pageSize: 1,
    pageToken: '',
    filter: 'data.address == x',
    match: { index: 'address', value: 'x' },
  },
  listByOwner: { owner: { ...id, uid } },
  watchList: { type, tenancy, namePrefix: '', afterIndex: '0' },
  transact: {
    operations: [{ write: { resource } }, { delete: { id: { ...id, name: 'c' }, version: '' } }],
    dryRun: true,
  },
  delete: { id: { ...id, name: 'd' }, version: '' },
});

function encode(name, json, value = data.value) {
  const { input } = ResourceService.method[name];
  const message = fromJson(input, json);
  const written = message.resource ?? message.operations?.[0]?.operation.value?.resource;
  if (written) written.data = { $typeName: 'google.protobuf.Any', ...data, value };
  return toBinary(input, message);
}

t.test('gRPC', async (t) => {
  const server = await serverFor(t, { ports: { grpc: 0 }, modules: [{ types: [Item] }] });
  const [address] = server.addresses.grpc;
  const session = connect(`http://${address}`);
  t.teardown(() => session.destroy());
  const stored = await server.client.write(Item, { name: 'a', data: { address: 'x' } });
  const samples = samplesFor(stored.id.uid, stored.generation);

  /** Resolves to the status and its message. A watch is left at its first event. */
  async function call([name, body, headers = {}]) {
    const path = `${SERVICE}/${ResourceService.method[name].name}`;
    const stream = session.request({
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      te: 'trailers',
      ...headers,
    });
    const outcome = await new Promise((resolve, reject) => {
      const take = (got) =>
        'grpc-status' in got && resolve(`${got['grpc-status']} ${decodeURIComponent(got['grpc-message'])}`);
      stream.on('response', take).on('trailers', take).on('error', reject);
      stream.on('data', () => name === 'watchList' && resolve('0 OK')).end(body);
    });
    // HTTP/2 hangs up on a client that resets calls by the thousand.
    if (name === 'watchList') stream.close();
    assertClear(outcome);
    assert.doesNotMatch(outcome, /^(2|13) /);
    assertNoErrors(server);
    return outcome;
  }

  for (const [name, json] of Object.entries(samples).reverse())
    assert.match(await call([name, enveloped(encode(name, json))]), /^0/, name);
  const oddMessage = (random) => {
    const [name, json] = random.pick(Object.entries(samples));
    if (random() < 0.3) return [name, enveloped(mutateBytes(random, encode(name, json)))];
    if (random() < 0.2) return [name, enveloped(encode(name, json, mutateBytes(random, data.value)))];
    try {
      return [name, enveloped(encode(name, mutateValue(random, json)))];
    } catch {
      // No message can hold that value.
      return oddMessage(random);
    }
  };
  // A watch that resumes may rightly have nothing to say.
  const answered = ([name, body]) => call([name === 'watchList' && body.includes('a006', 'hex') ? 'list' : name, body]);
  await fuzz(t, 'gRPC messages', 125, oddMessage, answered);

  const oddFrames = (random) => {
    const opening = openingOf('Read', encode('read', samples.read));
    const stray = () => frame(below(random, 11), below(random, 64), below(random, 4), noise(random, 12));
    return random() < 0.5 ? mutateBytes(random, opening) : Buffer.concat([opening, ...some(random, 4, stray)]);
  };
  await fuzz(t, 'HTTP/2 frames', 50, oddFrames, async (bytes) => {
    const socket = await dial(address);
    // A GOAWAY is the server's last word, though the connection may last until its next ping.
    socket.on('data', (chunk) => chunk.includes(GOAWAY) && socket.destroy()).end(bytes);
    await socket.ended;
    assertNoErrors(server);
  });

  const zipped = Buffer.concat([
    Buffer.of(1),
    withLength(Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(2 ** 20))))),
  ]);
  const crowded = emptyFields(1, MESSAGE_BYTES);
  await extremes(
    t,
    [
      ['too long a message', ['write', enveloped(Buffer.alloc(MESSAGE_BYTES + 1))], /^8 /],
      ['a gibibyte in gzip', ['write', zipped, { 'grpc-encoding': 'gzip' }], /^8 /],
      ['millions of operations', ['transact', enveloped(crowded)], /^3 .*fields/],
      [
        'millions of conditions',
        ['writeStatus', enveloped(nested(4, emptyFields(2, MESSAGE_BYTES - 9)))],
        /^3 .*fields/,
      ],
      ['deep groups', ['read', enveloped(Buffer.alloc(100_000, 0x7b))], /^3 /],
    ],
    call,
  );
  const byConnect = ([body, headers]) =>
    server.http
      .send('POST', `${SERVICE}/Transact`, body, { 'content-type': 'application/proto', ...headers })
      .then(({ text }) => text);
  await extremes(
    t,
    [
      ['millions of operations, by Connect', [crowded], /fields/],
      ['a gibibyte in gzip, by Connect', [zipped.subarray(5), { 'content-encoding': 'gzip' }], /larger than/],
    ],
    byConnect,
  );
  t.equal(await call(['read', enveloped(encode('read', samples.read))]), '0 OK');
});

// Clients that are slow, that never read, or that vanish.
import { setImmediate as turn } from 'node:timers/promises';
import { create, toBinary } from '@bufbuild/protobuf';
import { encode } from '@msgpack/msgpack';
import dnsPacket from 'dns-packet';
import t from 'tap';
import { WatchListRequestSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { withLength } from '../../internal/lib/net/frames.js';
import { waitFor } from '../../sdk/testing.js';
import { lookUp, must, register } from '../support/discovery.js';
import { grpcClient } from '../support/grpc.js';
import { serverFor } from '../support/server.js';
import { assertNoErrors, dial } from './harness.js';
import { openingOf } from './http2.js';

const type = { group: 'kv', groupVersion: 'v1', kind: 'Entry' };
const WATCH = openingOf('WatchList', toBinary(WatchListRequestSchema, create(WatchListRequestSchema, { type })));
const QUESTION = withLength(dnsPacket.encode({ questions: [{ name: 'one.node.consul', type: 'A' }] }), 2);
const HANDSHAKE = Buffer.concat([encode({ Command: 'handshake', Seq: 0 }), encode({ Version: 1 })]);
const get = (path) => Buffer.from(`GET /v1/${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
const PUT = Buffer.from('PUT /v1/kv/slow HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\n0123456789');
const PARKED = 3;

const sockets = () => process.getActiveResourcesInfo().filter((name) => name === 'TCPSocketWrap').length;

t.test('slow and vanishing clients', async (t) => {
  const config = `ports { rpc = 0 } limits { max_blocking_queries = ${PARKED} }`;
  const server = await serverFor(t, { ports: { grpc: 0, dns: 0 }, config });
  const { http, addresses } = server;
  await register(http, 'one');
  await must(http.put('/v1/kv/large', Buffer.alloc(500_000)));
  const grpc = grpcClient(t, addresses.grpc[0]);
  const othersAreServed = () =>
    Promise.all([
      must(http.put('/v1/kv/other', 'x')),
      grpc.listTypes(),
      lookUp(addresses.dns[0], 'one.node.consul', 'A', { tcp: true }),
    ]);
  await othersAreServed();
  const before = sockets();
  const send = async (listener, bytes) => {
    const socket = await dial(addresses[listener][0]);
    await new Promise((written) => socket.write(bytes, written));
    return socket;
  };
  const requests = [
    ['http', PUT],
    ['grpc', WATCH],
    ['dns', QUESTION],
    ['rpc', HANDSHAKE],
  ];

  for (const [listener, bytes] of requests) {
    for (let length = 1; length < bytes.length; length += 6)
      (await send(listener, bytes.subarray(0, length))).resetAndDestroy();
  }
  (await send('http', PUT.subarray(0, -1))).resume().end();
  await othersAreServed();
  t.equal((await http.get('/v1/kv/slow')).status, 404, 'a part of a body is not stored');

  for (const [listener, bytes] of requests) {
    const socket = await dial(addresses[listener][0]);
    let answer = '';
    socket.on('data', (chunk) => {
      answer += chunk;
    });
    for (const [position, byte] of bytes.entries()) {
      socket.write(Buffer.of(byte));
      await (position === bytes.length >> 1 ? othersAreServed() : turn());
    }
    const wanted = { http: '200 OK', grpc: 'large', dns: 'one', rpc: 'Seq' }[listener];
    t.ok(await waitFor(() => answer.includes(wanted)), `${listener} takes a byte at a time`);
    socket.resetAndDestroy();
  }

  const { index } = await http.get('/v1/kv/large');
  const blocking = `kv/large?index=${index}`;
  const parks = async () => (await http.get(`/v1/${blocking}&wait=1ms`)).status === 200;
  const parked = [
    ['http', get(blocking)],
    ['http', get('kv/large?stream')],
    ['grpc', WATCH],
  ];
  // In the second round, a place that the first did not give back would fill the limit too early.
  for (const round of [1, 2]) {
    const held = [];
    for (const [listener, bytes] of parked) {
      await waitFor(parks);
      held.push(await send(listener, bytes));
      await othersAreServed();
    }
    t.ok(await waitFor(async () => !(await parks())), `round ${round}: all are parked`);
    for (const socket of held) socket.resetAndDestroy();
    await waitFor(() => sockets() <= before);
  }

  const deaf = [
    await send('http', Buffer.concat(Array(100).fill(get('kv/large?raw')))),
    await send('dns', Buffer.concat(Array(500).fill(QUESTION))),
    await send('grpc', WATCH),
  ];
  await t.resolves(othersAreServed(), 'readers that never read hold up nobody');
  for (const socket of deaf) socket.resetAndDestroy();

  // Queries that wait behind another on their connection have no socket of their own to lose.
  const queued = await send('http', Buffer.concat(Array(PARKED).fill(get(blocking))));
  await waitFor(async () => !(await parks()));
  queued.resetAndDestroy();
  await waitFor(() => sockets() <= before);
  const again = await Promise.all(Array.from({ length: PARKED }, () => http.get(`/v1/${blocking}&wait=200ms`)));
  t.strictSame(
    again.map(({ status }) => status),
    Array(PARKED).fill(200),
    'every place is free again',
  );
  t.ok(await waitFor(() => sockets() <= before), 'no socket is left');
  t.doesNotThrow(() => assertNoErrors(server));
});

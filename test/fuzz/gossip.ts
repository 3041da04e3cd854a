// Gossip packets, over UDP and TCP.
import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { PacketSchema, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { loadConfig } from '../../internal/config/config.js';
import { Keyring } from '../../internal/gossip/keyring.js';
import { Network } from '../../internal/gossip/network.js';
import { Pool } from '../../internal/gossip/pool.js';
import { withLength } from '../../internal/lib/net/frames.js';
import { listenOnBoth } from '../../internal/lib/net/listen.js';
import { FakeClock } from '../../internal/lib/time/fake-clock.js';
import { waitFor } from '../../sdk/testing.js';
import { seeded } from '../support/random.js';
import { serverFor } from '../support/server.js';
import { assertNoErrors, dial, extremes, fuzz, sendAll } from './harness.js';
import { emptyFields, mutateBytes, nested, noise, ODD_DOUBLES, ODD_TEXTS, some } from './mutators.js';

const HOST = '127.0.0.1';
const STREAM_BYTES = 16 * 2 ** 20;
const { lan } = loadConfig([], 'dev').config.gossip;
const keyring = new Keyring(lan);

const encode = (packet) => toBinary(PacketSchema, create(PacketSchema, { pool: 'lan:dc1', ...packet }));
const overTcp = (address, bytes) => sendAll(address, withLength(keyring.seal(bytes)));

/** `place` gives each member's address. */
function oddPacket(random, place) {
  const [text, double] = [() => random.pick(ODD_TEXTS), () => random.pick(ODD_DOUBLES)];
  const name = () => random.pick(['me', 'a', 'A', 'b', text()]);
  const member = () => ({
    ...place(),
    name: name(),
    tags: Object.fromEntries(
      some(random, 3, () => [random.pick(['id', 'dc', 'role', 'build', text()]), random.pick(['consul', text()])]),
    ),
    incarnation: double(),
    state: random.pick([1, 1, 1, 2, 3, 3, 4, 5, 0, -1, 99]),
    accuser: name(),
    ageMs: double(),
  });
  const value = {
    sequence: random.pick([0, 1, 2, 2 ** 32 - 1]),
    target: name(),
    coordinate: { vector: some(random, 9, double), error: double(), height: double() },
    ...{ id: text(), name: text(), payload: noise(random, 40), relayFactor: 2 ** 32 - 1, asker: name() },
  };
  const body = { case: random.pick(['ping', 'indirectPing', 'ack', 'query', 'answer', 'sync']), value };
  return encode({ sender: name(), news: some(random, 3, member), body });
}

/** A pool behind real ports. Only what is for this test's own socket is sent, so its members may have any address. */
async function mutePool(t, former = []) {
  const refusals = [];
  let ownPort = 0;
  const log = { warn: ({ reason }) => refusals.push(reason) };
  const network = await Network.open({ what: 'gossip', host: HOST, port: 0, keyring, log });
  const transport = {
    send: (to, packet) => to.host === HOST && to.port === ownPort && network.send(to, packet),
    exchange: () => Promise.reject(new Error('no way out')),
  };
  const [clock, self] = [new FakeClock(), { name: 'me', host: HOST, port: network.port, tags: {} }];
  const pool = new Pool({ name: 'lan:dc1', self, transport, clock, random: seeded(1), timing: lan.timing });
  network.start(pool);
  pool.start(former);
  t.teardown(() => network.close());
  const address = `${HOST}:${network.port}`;
  const overUdp = await datagramsTo(t, address);
  ownPort = overUdp.port;
  return { pool, clock, refusals, address, overUdp };
}

/** Gives a function that sends a datagram, and resolves once a ping after it has been answered. */
async function datagramsTo(t, address) {
  const [socket, port] = [createSocket('udp4'), Number(address.split(':')[1])];
  t.teardown(() => socket.close());
  await once(socket.bind(0, HOST), 'listening');
  let sequence = 1000;
  const send = async (bytes) => {
    const ping = encode({ body: { case: 'ping', value: { sequence: ++sequence, target: 'me' } } });
    for (const each of [bytes, keyring.seal(ping)]) socket.send(each, port, HOST);
    await new Promise((done) => {
      socket.removeAllListeners('message').on('message', (reply) => {
        if (fromBinary(PacketSchema, keyring.unseal(reply)).body.value?.sequence === sequence) done();
      });
    });
  };
  return Object.assign(send, { port: socket.address().port });
}

t.test('a pool', async (t) => {
  const { pool, clock, address, overUdp } = await mutePool(t);
  const spoil = (random) => {
    const place = () => ({ host: random.pick([HOST, HOST, '::1', '', 'x']), port: random.pick([1, 2, 0, 65_536]) });
    const bytes = keyring.seal(oddPacket(random, place));
    return random() < 0.5 ? bytes : mutateBytes(random, bytes);
  };
  const settle = () => {
    clock.advance(300);
    for (const { since, claim } of pool.members())
      assert(since <= clock.now() && Number.isFinite(since + claim.incarnation));
  };
  await fuzz(t, 'gossip datagrams', 150, spoil, (bytes) => overUdp(bytes).then(settle));
  const framed = (random) =>
    random() < 0.9 ? withLength(spoil(random)) : mutateBytes(random, withLength(spoil(random)));
  await fuzz(t, 'gossip streams', 100, framed, (bytes) => sendAll(address, bytes).then(settle));
});

t.test('the largest streams', async (t) => {
  const { address, refusals } = await mutePool(t);
  await extremes(
    t,
    [
      ['too long a stream', Buffer.alloc(STREAM_BYTES), /longer than 16777216/],
      ['millions of members', emptyFields(3, STREAM_BYTES - 9), /more than \d+ fields/],
      ['millions of tags', nested(3, emptyFields(4, STREAM_BYTES - 9)), /more than \d+ fields/],
    ],
    async (bytes) => {
      await overTcp(address, bytes);
      return refusals.at(-1);
    },
  );
});

t.test('streams that never finish share one bound on memory', async (t) => {
  const { address, refusals } = await mutePool(t);
  const unfinished = withLength(Buffer.alloc(STREAM_BYTES)).subarray(0, -1);
  const sockets = await Promise.all(Array.from({ length: 6 }, () => dial(address)));
  for (const socket of sockets) socket.write(unfinished);
  t.ok(await waitFor(() => refusals.some((reason) => reason.includes('at once')), 5000));
  for (const socket of sockets) socket.destroy();
  t.ok(await waitFor(async () => (await overTcp(address, encode({}))).length));
});

t.test('a member of an earlier run is checked like any other', async (t) => {
  const [sound, damaged] = [1, 70_000].map((port) => ({
    name: `m${port}`,
    host: HOST,
    port,
    state: State.ALIVE,
    tags: {},
    incarnation: 1,
    ageMs: 0,
  }));
  const { pool } = await mutePool(t, [sound, damaged]);
  t.strictSame(
    pool.members().map(({ claim }) => claim.name),
    ['me', 'm1'],
  );
});

t.test("an agent, whose members all have the address of this test's own port", async (t) => {
  const { tcp, udp, port } = await listenOnBoth('members', HOST, 0);
  tcp.on('connection', (socket) => socket.destroy());
  const server = await serverFor(t, { config: 'node_name = "me"' });
  const overUdp = await datagramsTo(t, server.addresses.gossip);
  const make = (random) => oddPacket(random, () => ({ host: HOST, port }));
  await fuzz(t, 'gossip to an agent', 30, make, async (bytes) => {
    await overUdp(keyring.seal(bytes));
    await overTcp(server.addresses.gossip, bytes);
  });
  for (const path of ['agent/members', 'catalog/nodes', 'status/peers', 'operator/raft/configuration'])
    t.equal((await server.http.get(`/v1/${path}`)).status, 200);
  t.doesNotThrow(() => assertNoErrors(server));
  await server.stop();
  udp.close();
  await once(tcp.close(), 'close');
});

import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import dnsPacket from 'dns-packet';
import t from 'tap';
import { exchange, instance, lookUp, register } from '../support/discovery.js';
import { seeded } from '../support/random.js';
import { serverFor } from '../support/server.js';

async function setUp(t, config = '') {
  const server = await serverFor(t, { ports: { dns: 0 }, config });
  const [address] = server.addresses.dns;
  return { ...server, address, ask: (...args) => lookUp(address, ...args) };
}

/** A resolver that gives every name one address, or answers with this code. */
async function recursor(t, rcode = 0) {
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  await once(socket, 'listening');
  t.teardown(() => socket.close());
  socket.on('message', (packet, from) => {
    const { id, questions } = dnsPacket.decode(packet);
    const answers = rcode ? [] : [{ name: questions[0].name, type: 'A', ttl: 60, data: '198.51.100.9' }];
    socket.send(dnsPacket.encode({ type: 'response', id, flags: rcode, questions, answers }), from.port, from.address);
  });
  return `"127.0.0.1:${socket.address().port}"`;
}

t.test('every kind of name and record', async (t) => {
  const { http, ask } = await setUp(t, 'dns_config { node_ttl = "3s" service_ttl { "w*" = "5s" } }');
  await register(http, 'N1', { NodeMeta: { rack: 'r1' }, ...instance('web', 'passing', { Tags: ['v1'] }) });
  await register(http, 'n2', { Address: '2001:db8::2', ...instance('web', 'warning') });
  await register(http, 'n3', { Address: '192.0.2.3', ...instance('web', 'critical') });
  const Proxy_ = { DestinationServiceName: 'web' };
  await register(
    http,
    'n4',
    instance('side', 'passing', { Kind: 'connect-proxy', Proxy: Proxy_, Address: '192.0.2.4' }),
  );
  for (const [name, type, data, ttl] of [
    ['n1.NODE.dc1.consul', 'A', '192.0.2.1', 3],
    ['n1.node.consul', 'TXT', [Buffer.from('rack=r1')], 3],
    ['web.service.consul', 'A', '192.0.2.1', 5],
    ['web.service.consul', 'AAAA', '2001:db8::2', 5],
    ['_web._v1.service.consul', 'SRV', { priority: 1, weight: 1, port: 80, target: 'N1.node.dc1.consul' }, 5],
    ['v1.web.service.consul', 'A', '192.0.2.1', 5],
    ['web.connect.consul', 'A', '192.0.2.4', 5],
    ['c0000204.addr.dc1.consul', 'A', '192.0.2.4', 3],
    ['3.2.0.192.in-addr.arpa', 'PTR', 'n3.node.dc1.consul', 3],
  ]) {
    for (const tcp of [false, true]) {
      const answer = await ask(name, type, { tcp });
      t.strictSame([answer.data, answer.answers[0]?.ttl], [[data], ttl], `${name} ${type}`);
    }
  }
  t.match(await ask('consul', 'SOA'), { answers: [{ type: 'SOA' }], authorities: [{ type: 'NS' }] });
  t.match(await ask('n1.node.consul', 'AAAA'), { rcode: 'NOERROR', answers: { length: 0 } });
  t.match(await ask('web.service.consul', 'MX'), { rcode: 'NOERROR', answers: { length: 0 } });
  t.match(await ask('absent.service.consul'), { rcode: 'NXDOMAIN', authorities: [{ type: 'SOA' }] });
  t.match(await ask('example.test'), { rcode: 'REFUSED' });
});

t.test('answers are trimmed with their additional records, to what the transport carries', async (t) => {
  const { http, ask } = await setUp(t, 'dns_config { enable_truncate = true udp_answer_limit = 8 }');
  const name = (n) => `${'long-'.repeat(8)}${n}`;
  for (let n = 0; n < 900; n += 30) {
    const batch = Array.from({ length: 30 }, (_, k) => n + k);
    await Promise.all(
      batch.map((k) => register(http, name(k), { Address: `10.0.${k >> 8}.${k & 255}`, ...instance('web') })),
    );
  }
  // The instances are drawn at random, so the room left over varies. It is less than one more instance would take.
  const target = `${name(899)}.node.dc1.consul`;
  const nameBytes = dnsPacket.name.encodingLength(target);
  const [pointerBytes, fixedBytes] = [2, 10];
  const srvBytes = pointerBytes + fixedBytes + 6 + nameBytes;
  const addressBytes = fixedBytes + 4;
  for (const [options, limit, instanceBytes] of [
    [{}, 512, srvBytes + pointerBytes + addressBytes],
    [{ size: 1232 }, 1232, srvBytes + pointerBytes + addressBytes],
    // A pointer reaches only the first 16 KiB, so a later address record spells out its name.
    [{ tcp: true }, 65_535, srvBytes + nameBytes + addressBytes],
  ]) {
    const { bytes, data, additionals, flag_tc: isTruncated } = await ask('web.service.consul', 'SRV', options);
    t.ok(bytes <= limit && bytes > limit - instanceBytes, `${bytes} of ${limit} bytes`);
    t.strictSame(
      additionals.filter(({ type }) => type === 'A').map((record) => record.name),
      data.map(({ target }) => target),
    );
    t.ok(isTruncated);
  }
  const drawn = new Set();
  for (let n = 0; n < 20; n++) for (const address of (await ask('web.service.consul')).data) drawn.add(address);
  t.ok(drawn.size > 50, 'each answer is drawn afresh');
});

t.test('other names go to the first recursor that works, and so do the host names of services', async (t) => {
  const { http, ask } = await setUp(t, `recursors = [${await recursor(t, 2)}, ${await recursor(t)}]`);
  t.strictSame((await ask('example.test')).data, ['198.51.100.9']);
  await register(http, 'n', instance('db', 'passing', { Address: 'db.example.test' }));
  t.strictSame((await ask('db.service.consul')).data, ['db.example.test', '198.51.100.9']);
  t.match((await ask('db.service.consul', 'SRV')).additionals, [{ name: 'db.example.test', data: '198.51.100.9' }]);
  const alone = await setUp(t, `recursors = [${await recursor(t, 2)}]`);
  t.equal((await alone.ask('example.test')).rcode, 'SERVFAIL');
});

t.test('names that point at each other, and damaged packets, are answered', async (t) => {
  const { http, ask, address, logged } = await setUp(t);
  await register(http, 'n', instance('loop', 'passing', { Address: 'loop.service.consul' }));
  t.equal((await ask('loop.service.consul')).rcode, 'NOERROR');
  const random = seeded('dns');
  const additionals = [{ type: 'OPT', name: '.', udpPayloadSize: 4096 }];
  const sound = dnsPacket.encode({ id: 1, questions: [{ name: 'loop.service.consul', type: 'SRV' }], additionals });
  for (let n = 0; n < 300; n++) {
    const packet = Buffer.from(sound.subarray(0, 12 + Math.ceil(random() * 2 * sound.length)));
    packet[4 + Math.floor(random() * (packet.length - 4))] = Math.floor(random() * 256);
    t.equal((await exchange(address, packet)).readUInt16BE(0), 1);
  }
  t.strictSame(logged, []);
});

t.test('a question of another class than IN gets no record of ours', async (t) => {
  const { http, address } = await setUp(t);
  await register(http, 'n1', instance('web'));
  for (const [name, type] of [
    ['web.service.consul', 'A'],
    ['1.2.0.192.in-addr.arpa', 'PTR'],
  ])
    for (const [asked, rcode, count] of [
      ['CH', 'REFUSED', 0],
      ['ANY', 'NOERROR', 1],
    ]) {
      const answer = dnsPacket.decode(
        await exchange(address, dnsPacket.encode({ questions: [{ name, type, class: asked }] })),
      );
      t.strictSame([answer.rcode, answer.answers.length], [rcode, count], `${asked} ${type}`);
    }
});

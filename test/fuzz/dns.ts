// The DNS endpoint. It has no recursors, so no question goes further.
import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import dnsPacket from 'dns-packet';
import t from 'tap';
import { withLength } from '../../internal/lib/net/frames.js';
import { exchange, instance, lookUp, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { assertNoErrors, extremes, fuzz, sendAll } from './harness.js';
import { below, mutateBytes, noise, ODD_TEXTS, some } from './mutators.js';

const LABELS = [
  'web',
  'one',
  'service',
  'node',
  'query',
  'addr',
  'connect',
  '_web',
  '_tcp',
  'dc1',
  'dc',
  'ns',
  '7f000001',
];
const NAMES = ['web.service.consul', 'one.node.consul', '1.2.0.192.in-addr.arpa', 'consul'];
const TYPES = ['A', 'AAAA', 'SRV', 'TXT', 'ANY', 'PTR', 'SOA', 'NS', 'AXFR', 'CNAME', 'UNKNOWN_0'];

function oddQuery(random) {
  const label = () => random.pick(random() < 0.8 ? LABELS : ODD_TEXTS).slice(0, 63) || 'a';
  const name = random() < 0.5 ? random.pick(NAMES) : [...some(random, 5, label), 'consul'].join('.');
  const options = some(random, 2, () => ({ code: random.pick([8, 10, 11, 14]), data: noise(random, 22) }));
  const additionals = some(random, 1, () => ({
    type: 'OPT',
    name: '.',
    udpPayloadSize: below(random, 65_536),
    options,
  }));
  const packet = dnsPacket.encode({ id: 7, questions: [{ name, type: random.pick(TYPES) }], additionals });
  return random() < 0.5 ? packet : mutateBytes(random, packet);
}

/** Thousands of records, each named by the end of a chain of thousands of pointers. */
function pointerChains() {
  const head = Buffer.from('000700000001000000000000' + '0000010001' + '00ff00000100000000' + '3e80', 'hex');
  const chain = Buffer.alloc(16_000);
  for (let at = 0; at < chain.length; at += 2) chain.writeUInt16BE(0xc000 + (at ? head.length + at - 2 : 12), at);
  const record = Buffer.from('0000ff000001000000000000', 'hex');
  record.writeUInt16BE(0xc000 + head.length + chain.length - 2);
  head.writeUInt16BE(4001, 10);
  return Buffer.concat([head, chain, ...Array(4000).fill(record)]);
}

t.test('DNS', async (t) => {
  const server = await serverFor(t, { ports: { dns: 0 } });
  const [address] = server.addresses.dns;
  await register(server.http, 'one', instance('web'));
  const udp = createSocket('udp4');
  t.teardown(() => udp.close());

  await fuzz(t, 'DNS queries', 150, oddQuery, async (packet) => {
    const isQuery = packet.length >= 12 && packet[2] < 0x80;
    if (!isQuery) udp.send(packet, Number(address.split(':')[1]), '127.0.0.1');
    const answers = [await exchange(address, packet, true), ...(isQuery ? [await exchange(address, packet)] : [])];
    for (const answer of answers) {
      if (isQuery) assert.equal(dnsPacket.decode(answer).id, packet.readUInt16BE());
      else assert.equal(answer.length, 0);
    }
    const faults = server.logged.filter(({ reason }) => reason && !reason.startsWith('No path to datacenter'));
    assert.deepEqual(faults, []);
    assertNoErrors(server);
  });
  const framed = (random) => mutateBytes(random, withLength(oddQuery(random), 2));
  await fuzz(t, 'DNS streams', 25, framed, (bytes) => sendAll(address, bytes));
  await extremes(
    t,
    [['chains of pointers', pointerChains(), /FORMERR/]],
    async (packet) => dnsPacket.decode(await exchange(address, packet)).rcode,
  );
  t.strictSame((await lookUp(address, 'web.service.consul')).data, ['192.0.2.1']);
});

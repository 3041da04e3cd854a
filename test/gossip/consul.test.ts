import fc from 'fast-check';
import t from 'tap';
import { fieldsOf, messageOf, messagesIn, seal, TYPES } from '../../internal/gossip/consul/datagram.js';
import { ConsulMembership } from '../../internal/gossip/consul/membership.js';
import { unpackLzw } from '../../internal/lib/text/lzw.js';

const keyring = { keys: [Buffer.alloc(32, 7)], options: { verifyIncoming: true, verifyOutgoing: true } };
const open = { keys: [], options: keyring.options };
const [server, prober, neighbour] = [1, 2, 3].map((n) => ({ host: `192.0.2.${n}`, port: 8301 }));

function member(t) {
  const sent = [];
  const membership = new ConsulMembership({
    self: { name: 'me', host: '2001:db8::1', port: 8301, tags: { dc: 'dc1', id: 'id', build: 'b' } },
    keyring,
    servers: () => [server],
    find: (name) => (name === 'moved' ? neighbour : undefined),
    isPraetor: ({ host }) => host === neighbour.host,
    send(to, datagram) {
      const [message] = messagesIn(Buffer.from(datagram), keyring);
      sent.push({
        to: to.host,
        type: Object.keys(TYPES).find((name) => TYPES[name] === message[0]),
        ...fieldsOf(message),
      });
    },
  });
  t.teardown(() => membership.stop());
  return (type, fields, from = prober) => {
    membership.receive(Buffer.from(seal(messageOf(type, fields), keyring)), from);
    return sent.splice(0);
  };
}

t.test('a member answers probes, makes them for others, and refutes or passes on an accusation', async (t) => {
  const hear = member(t);
  t.match(hear('ping', { SeqNo: 5, Node: 'me' }), [{ to: prober.host, type: 'ack', sequence: 5 }]);
  t.same(hear('ping', { SeqNo: 5, Node: 'the former owner of this address' }), []);
  const [probe] = hear('indirectPing', { SeqNo: 9, Node: 'moved', Target: Uint8Array.of(192, 0, 2, 3), Port: 8301 });
  t.match(probe, { to: neighbour.host, type: 'ping', node: 'moved' });
  t.match(hear('ack', { SeqNo: probe.sequence }, neighbour), [{ to: prober.host, type: 'ack', sequence: 9 }]);
  const refutation = { type: 'alive', node: 'me', incarnation: 4_000_000_001 };
  t.match(
    hear('suspect', { Node: 'me', Incarnation: 4_000_000_000 }),
    [server, prober].map(({ host }) => ({ to: host, ...refutation })),
  );
  t.match(hear('suspect', { Node: 'moved' }), { length: 1, 0: { to: neighbour.host, type: 'suspect' } });
  t.match(hear('dead', { Node: 'other' }), { length: 1, 0: { to: server.host, type: 'dead' } });
  for (const from of [server, neighbour]) t.same(hear('alive', { Node: 'other' }, from), []);
});

t.test('a datagram without the key is refused, and no datagram does more than throw', async (t) => {
  t.throws(() => messagesIn(messageOf('ping', {}), keyring), /no installed key/);
  const datagrams = fc.tuple(fc.constantFrom(0, 1, 3, 7, 9, 12), fc.uint8Array({ maxLength: 300 }));
  fc.assert(
    fc.property(datagrams, ([type, rest]) => {
      try {
        return messagesIn(Buffer.from([type, ...rest]), open).map(fieldsOf).length <= 300;
      } catch (error) {
        return error instanceof Error;
      }
    }),
    { numRuns: 2000 },
  );
  t.pass();
});

t.test('LZW is unpacked through every width of code, and within its bound', async (t) => {
  // Each code but the first is the entry that is just being made, so the runs are 1, 2, 3 and so on bytes long.
  const pack = (count) => {
    let [bits, width] = ['', 9];
    const codes = [256, 97, ...Array.from({ length: count }, (_, n) => 258 + n), 257];
    for (const [position, code] of codes.entries()) {
      if (position > 1 && 256 + position >= 2 ** width) width++;
      bits = code.toString(2).padStart(width, '0') + bits;
    }
    return Uint8Array.from(
      bits
        .padStart(Math.ceil(bits.length / 8) * 8, '0')
        .match(/.{8}/g)
        .reverse(),
      (byte) => Number.parseInt(byte, 2),
    );
  };
  t.equal(String(unpackLzw(pack(2), 6)), 'aaaaaa');
  t.ok(unpackLzw(pack(2000), 3e6).equals(Buffer.alloc((2001 * 2002) / 2, 'a')));
  t.throws(() => unpackLzw(pack(2), 5), /more than 5 bytes/);
  t.throws(() => unpackLzw(pack(2).subarray(0, 3), 6), /cut short/);
});

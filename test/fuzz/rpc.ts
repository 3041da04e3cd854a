// The MsgPack agent RPC.
import assert from 'node:assert/strict';
import { decodeMulti, encode } from '@msgpack/msgpack';
import t from 'tap';
import { serverFor } from '../support/server.js';
import { assertClear, assertNoErrors, dial, extremes, fuzz, sendAll } from './harness.js';
import { mutateBytes, mutateValue } from './mutators.js';

const HELLO = [{ Command: 'handshake', Seq: 0 }, { Version: 1 }];
const COMMANDS = [
  [{ Command: 'members-lan', Seq: 1, Token: 'a' }],
  [{ Command: 'stats', Seq: 2 }],
  [{ Command: 'force-leave', Seq: 3 }, { Node: 'gone' }],
  [{ Command: 'monitor', Seq: 4 }, { LogLevel: 'error' }, { Command: 'stop', Seq: 5 }, { Stop: 4 }],
];

const packed = (frames) => Buffer.concat(frames.map((frame) => encode(frame)));

function spoil(random) {
  const frames = [...HELLO, ...random.pick(COMMANDS)];
  const bytes = random() < 0.5 ? mutateBytes(random, packed(frames)) : packed([mutateValue(random, frames)].flat());
  // The one command that dials.
  return bytes.includes('join') ? spoil(random) : bytes;
}

t.test('the agent RPC', async (t) => {
  const server = await serverFor(t, { config: 'ports { rpc = 0 }' });
  const [address] = server.addresses.rpc;
  async function talk(bytes) {
    const errors = [...decodeMulti(await sendAll(address, bytes))].flatMap((frame) => frame.Error || []);
    for (const error of errors) assertClear(error);
    assertNoErrors(server);
    return errors[0];
  }

  await fuzz(t, 'agent RPC', 100, spoil, talk);
  await extremes(
    t,
    [
      ['a long string', Buffer.concat([Buffer.of(0xdb, 255, 255, 255, 255), Buffer.alloc(66_000)]), /at most 65536/],
      ['a long list', Buffer.of(0xdd, 255, 255, 255, 255), /length/],
      ['a deep list', Buffer.concat([Buffer.alloc(60_000, 0x91), Buffer.of(0)]), /nested at most 8/],
    ],
    talk,
  );

  const socket = await dial(address);
  let answer = '';
  socket.on('data', (chunk) => {
    answer += chunk;
  });
  // Each of these takes three bytes to send, and two kilobytes to hold.
  socket.write(Buffer.concat([packed(HELLO), Buffer.alloc(60_000, Buffer.of(0xdc, 1, 0))]));
  await extremes(t, [['lists that are left open', socket, /nested at most 8/]], ({ ended }) =>
    ended.then(() => answer),
  );
  socket.destroy();
  assert.equal(await talk(packed([...HELLO, ...COMMANDS[0]])), undefined);
});

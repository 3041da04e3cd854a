// The MsgPack agent RPC, with a client that shares no code with it.

import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { guardedServer, ROOT, rule } from '../support/acl.js';
import { launch } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { serverFor } from '../support/server.js';

const CLIENT = inRepository('test/programs/rpc-client.py');
const RPC = 'ports { rpc = 0 serf_wan = 0 }';
const HELLO = [{ Command: 'handshake', Seq: 0 }, { Version: 1 }];
const ok = (Seq) => ({ Seq, Error: '' });

async function talk({ addresses }, steps, mode = 'whole') {
  const { code, stdout, stderr } = await launch('/usr/bin/python3', [CLIENT, addresses.rpc[0], mode], {
    stdin: JSON.stringify(steps),
  }).exited;
  if (code !== 0) throw new Error(stderr);
  return JSON.parse(stdout);
}

/** Each answer's error, with its body's fields, by Seq. Log lines are left out. */
function bySeq(frames) {
  const answers = {};
  for (const [position, frame] of frames.entries()) {
    const next = frames[position + 1] ?? {};
    if ('Seq' in frame && !('Log' in next)) answers[frame.Seq] = { Error: frame.Error, ...(!('Seq' in next) && next) };
  }
  return answers;
}

t.test('it is off unless it is given a port', async (t) => {
  t.strictSame((await serverFor(t)).addresses.rpc, []);
});

t.test('frames may be split or merged in any way', async (t) => {
  const server = await serverFor(t, { config: `${RPC} node_name = "one"` });
  const BIG = 2 ** 40;
  const steps = [
    ...HELLO,
    { Command: 'members-lan', Seq: 1 },
    { Command: 'force-leave', Seq: 2 },
    { Node: 'nobödy' },
    { Command: 'stats', Seq: BIG },
    { Command: 'members-wan', Seq: 4 },
  ];
  for (const mode of ['whole', 'split', 'merged']) {
    t.match(
      bySeq(await talk(server, steps, mode)),
      {
        0: { Error: /^$/ },
        1: {
          Error: /^$/,
          Members: [
            {
              Name: /^one$/,
              Addr: [127, 0, 0, 1],
              Port: Number,
              Tags: { role: 'consul' },
              Status: 'alive',
              ProtocolCur: 1,
            },
          ],
        },
        2: { Error: 'No node found with name "nobödy"' },
        [BIG]: { agent: { services: '0' }, consul: { leader: 'true' }, serf_lan: { members: '1' } },
        4: { Members: [{ Name: 'one.dc1' }] },
      },
      mode,
    );
  }
});

t.test('logs come between the answers, under the Seq of their monitor, until it is stopped', async (t) => {
  const server = await serverFor(t, { config: RPC });
  const monitor = (Seq, LogLevel = 'INFO') => [{ Command: 'monitor', Seq }, { LogLevel }];
  const reload = (Seq) => ({ Command: 'reload', Seq });
  const frames = await talk(server, [
    ...HELLO,
    ...monitor(49, 'LOUD'),
    ...monitor(50),
    ...monitor(51),
    reload(52),
    7,
    { Command: 'stop', Seq: 53 },
    { Stop: 50 },
    reload(54),
  ]);
  t.match(frames.slice(0, 4), [
    ok(0),
    { Seq: 49, Error: 'loglevel' },
    ok(50),
    { Seq: 51, Error: 'Monitor already exists' },
  ]);
  const line = frames.findIndex(({ Log }) => /\[INFO\] +the configuration was reloaded/.test(Log));
  t.strictSame([frames[line - 1], frames.slice(7)], [ok(50), [ok(53), ok(54)]]);
});

t.test('join, force-leave and leave', async (t) => {
  const one = await serverFor(t, { config: `${RPC} node_name = "one"` });
  const start = (name) =>
    serverFor(t, {
      config: `server = false node_name = "${name}" bind_addr = "127.0.0.1" ports { serf_lan = 0 rpc = 0 }`,
    });
  const [two, three] = [await start('two'), await start('three')];
  const join = (Seq, ...Existing) => [
    { Command: 'join', Seq },
    { Existing, WAN: false },
  ];
  t.match(
    bySeq(
      await talk(one, [
        ...HELLO,
        ...join(1, two.addresses.gossip, three.addresses.gossip, '127.0.0.1:1'),
        ...join(2, '127.0.0.1:1'),
      ]),
    ),
    {
      1: { Error: /^$/, Num: 2 },
      2: { Error: 'Failed to join', Num: 0 },
    },
  );
  t.strictSame(await talk(two, [...HELLO, { Command: 'leave', Seq: 1 }, 2]), [ok(0), ok(1)]);
  t.equal(await two.ended, undefined);
  await three.stop();
  const statuses = async () =>
    bySeq(await talk(one, [...HELLO, { Command: 'members-lan', Seq: 1 }]))[1]
      .Members.map(({ Status }) => Status)
      .join();
  await waitFor(async () => (await statuses()) === 'alive,failed,left', 30_000);
  await talk(one, [...HELLO, { Command: 'force-leave', Seq: 1 }, { Node: 'three' }]);
  t.equal(await statuses(), 'alive,left,left');
});

t.test('it is under the same ACLs and http_config as HTTP', async (t) => {
  const server = await guardedServer(t, {
    config: `${RPC} http_config { allow_write_http_from = ["127.0.0.0/8"] block_endpoints = ["/v1/agent/leave"] }`,
  });
  const { token } = await server.grant(rule('key', 'a', 'read'));
  const all = (Token) =>
    [
      ['stats'],
      ['reload'],
      ['monitor', { LogLevel: 'info' }],
      ['force-leave', { Node: 'x' }],
      ['join', { Existing: ['127.0.0.1:1'] }],
      ['leave'],
      ['members-lan'],
    ].flatMap(([Command, ...body], position) => [{ Command, Seq: position + 1, Token }, ...body]);
  for (const Token of ['', token]) {
    const answers = bySeq(await talk(server, [...HELLO, ...all(Token)]));
    t.strictSame([[1, 2, 3, 4, 5, 6].filter((seq) => !/403/.test(answers[seq].Error)), answers[7].Members], [[], []]);
  }
  t.match(bySeq(await talk(server, [...HELLO, ...all(ROOT)])), {
    1: { Error: /^$/ },
    2: { Error: /^$/ },
    3: { Error: /^$/ },
    6: { Error: 'blocked' },
    7: { Members: [{ Name: 'me' }] },
  });
});

t.test('a fault gets an error, and one that loses the thread ends the connection', async (t) => {
  const server = await serverFor(t, { config: RPC });
  const stats = { Command: 'stats', Seq: 9 };
  t.strictSame(await talk(server, [stats, 1]), [{ Seq: 9, Error: 'Handshake required' }]);
  t.strictSame(await talk(server, [HELLO[0], { Version: 2 }, ...HELLO, ...HELLO, { Command: 'exec', Seq: 3 }, 4]), [
    { Seq: 0, Error: 'Unsupported IPC version' },
    ok(0),
    { Seq: 0, Error: 'Handshake already performed' },
    { Seq: 3, Error: 'Unsupported command' },
  ]);
  t.match(bySeq(await talk(server, [...HELLO, { Command: 'join', Seq: 1 }, { Existing: 5 }, stats])), {
    1: { Error: 'must be a list' },
    9: { Error: /^$/ },
  });
  for (const bytes of [
    Buffer.of(0xc1),
    Buffer.of(0xdd, 255, 255, 255, 255),
    Buffer.alloc(70_000, 0x91),
    Buffer.concat([Buffer.of(0xdb, 127, 0, 0, 0), Buffer.alloc(70_000)]),
  ]) {
    const socket = connect(Number(server.addresses.rpc[0].split(':')[1]), '127.0.0.1');
    socket.write(bytes);
    t.match((await buffer(socket)).toString('latin1'), /Error.*(type byte|length|at most)/s);
  }
  t.strictSame(await talk(server, HELLO), [ok(0)]);
});

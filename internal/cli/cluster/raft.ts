import { invalid } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { flag } from '../flags.js';

const server = lenient({
  ID: shape.string,
  Node: shape.string,
  Address: shape.string,
  Leader: shape.boolean,
  Voter: shape.boolean,
  ProtocolVersion: shape.string,
});
const configurationShape = lenient({ Servers: shape.list(server) });

export const listPeers = defineCliCommand({
  usage: '',
  description: 'Lists the servers of the Raft group. With -stale it needs no leader.',
  flags: apiFlags,
  arity: [0, 0],
  async run({ flags }) {
    const { Servers } = configurationShape(
      await (await connect(flags)).call('GET', '/v1/operator/raft/configuration'),
      'the answer',
    );
    const rows = Servers.map(({ Node, ID, Address, Leader, Voter, ProtocolVersion }) => [
      Node,
      ID,
      Address,
      Leader ? 'leader' : 'follower',
      String(Voter),
      ProtocolVersion,
    ]);
    printTable([['Node', 'ID', 'Address', 'State', 'Voter', 'RaftProtocol'], ...rows]);
  },
});

export const removePeer = defineCliCommand({
  usage: '',
  description:
    'Removes a server from the Raft group, if a quorum stays. One that is still running asks to be admitted again.',
  flags: {
    address: flag.string('HOST:PORT', "The server's address"),
    id: flag.string('ID', 'Or its node ID'),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const { address, id } = flags;
    if (Boolean(address) === Boolean(id)) throw invalid('give either -address or -id');
    await (await connect(flags)).call('DELETE', '/v1/operator/raft/peer', { address, id });
    print(address ? `Removed peer with address "${address}"` : `Removed peer with id "${id}"`);
  },
});

export const transferLeader = defineCliCommand({
  usage: '',
  description: 'Hands the lead to another server, and waits until that one has it.',
  flags: { id: flag.string('ID', "That server's node ID (default: any running voter)"), ...apiFlags },
  arity: [0, 0],
  async run({ flags }) {
    await (await connect(flags)).call('POST', '/v1/operator/raft/transfer-leader', { id: flags.id });
    print('Success');
  },
});

import { messageOf, orInvalid, PraetorError } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { joinHostPort } from '../../lib/net/address.js';
import { versionInBuild } from '../../lib/process/package.js';
import { connect } from '../api.js';
import { defineCliCommand, Exit, print, printError, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';

const STATUSES = ['none', 'alive', 'leaving', 'left', 'failed'];
/** What Consul exits with when no member matches. */
const NO_MATCH = 2;

const membersShape = shape.list(
  lenient({
    Name: shape.string,
    Addr: shape.string,
    Port: shape.integer,
    Status: shape.integer,
    Tags: shape.map(shape.string),
  }),
);

export const members = defineCliCommand({
  usage: '',
  description: 'Lists the members of a gossip pool, as one agent sees them. Exits with 2 if none matches.',
  flags: {
    wan: flag.switch('List the WAN pool'),
    detailed: flag.switch("Print each member's tags"),
    status: flag.string('REGEXP', 'Only members whose status matches: alive, left or failed'),
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const wanted = orInvalid('-status', () => new RegExp(flags.status ?? ''));
    const all = membersShape(
      await (await connect(flags)).call('GET', '/v1/agent/members', { wan: flags.wan }),
      'the answer',
    );
    const rows = all
      .filter(({ Status }) => wanted.test(STATUSES[Status] ?? ''))
      .map(({ Name, Addr, Port, Status, Tags }) => {
        const tags = Object.entries(Tags).map((pair) => pair.join('='));
        const rest = flags.detailed
          ? [tags.sort().join(',')]
          : [Tags.role === 'consul' ? 'server' : 'client', versionInBuild(Tags.build), Tags.dc ?? ''];
        return [Name, joinHostPort(Addr, Port), STATUSES[Status] ?? '', ...rest];
      });
    if (rows.length === 0) throw new Exit(NO_MATCH);
    printTable([['Node', 'Address', 'Status', ...(flags.detailed ? ['Tags'] : ['Type', 'Build', 'DC'])], ...rows]);
  },
});

export const join = defineCliCommand({
  usage: 'ADDRESS...',
  description: 'Has an agent join the pool of the agents at these gossip addresses. One that answers is enough.',
  flags: { wan: flag.switch('Join the WAN pool'), ...connectionFlags },
  arity: [1, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    const api = await connect(flags);
    let joined = 0;
    for (const address of args) {
      try {
        await api.call('PUT', `/v1/agent/join/${address}`, { wan: flags.wan });
        joined++;
      } catch (error) {
        printError(`Error joining address '${address}': ${messageOf(error)}`);
      }
    }
    if (joined === 0) throw new PraetorError('unavailable', 'Failed to join any nodes.');
    print(`Successfully joined cluster by contacting ${joined} nodes.`);
  },
});

export const leave = defineCliCommand({
  usage: '',
  description: 'Has an agent give up its place in the Raft group and in the gossip pools, and stop.',
  flags: connectionFlags,
  arity: [0, 0],
  async run({ flags }) {
    await (await connect(flags)).call('PUT', '/v1/agent/leave');
    print('Graceful leave complete');
  },
});

export const forceLeave = defineCliCommand({
  usage: 'NAME',
  description:
    'Marks a failed member as having left, so that it is no longer tried, and a server loses its vote. One that is running comes back.',
  flags: {
    prune: flag.switch('Remove it from the list of members too'),
    wan: flag.switch('Only in the WAN pool'),
    ...connectionFlags,
  },
  arity: [1, 1],
  async run({ flags, args: [name] }) {
    await (await connect(flags)).call('PUT', `/v1/agent/force-leave/${name}`, {
      prune: flags.prune,
      wan: flags.wan,
    });
  },
});

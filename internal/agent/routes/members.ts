import type { Member } from '../../../gen/praetor/gossip/v1/gossip_pb.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Route } from '../../gateway/route.js';
import { type Gossip, statusOf } from '../../gossip/gossip.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { filtered, filterParam, selector } from '../../lib/filter/selectors.js';
import type { Json } from '../../lib/json/exact.js';
import type { AgentDependencies } from '../role.js';

/** Serf's numbers, which Consul's clients know. */
const STATUS_NUMBERS = { alive: 1, left: 3, failed: 4 };

const { string, number, map, struct } = selector;
const memberFilter = filterParam(
  struct({ Name: string, Addr: string, Port: number, Tags: map(string), Status: number }),
);

/** The routes about this agent's pools. `leave` leaves the cluster, and then stops the agent. */
export function memberRoutes({ config, pools }: AgentDependencies, leave: () => Promise<void>): Route[] {
  const { name } = config.node;
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/members',
      summary: 'The members of a pool, as this agent sees them',
      params: { wan: param.flag, filter: memberFilter },
      async handle(request, { wan, filter }) {
        const all = membersOf(wan ? pools.wan : pools.lan);
        const members = (await request.guard()).readable(all, ({ name }) => ({
          kind: 'node',
          namespace: '',
          name,
          access: 'read',
        }));
        return { json: filtered(members.map(memberJson), filter) };
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/join/*address',
      summary: "Join another agent's pool",
      requires: { kind: 'agent', name, access: 'write' },
      params: { wan: param.flag },
      handle: (_, { address, wan }) =>
        pools
          .choose(wan)
          .join(address)
          .then(() => ({})),
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/leave',
      summary: 'Leave the cluster, and stop',
      requires: { kind: 'agent', name, access: 'write' },
      handle: () => leave().then(() => ({})),
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/force-leave/*node',
      summary: 'Mark a failed member as having left',
      requires: { kind: 'operator', access: 'write' },
      params: { prune: param.flag, wan: param.flag },
      handle(_, { node, prune, wan }) {
        if (node === '') throw invalid('Missing node name');
        const inLan = !wan && pools.lan.pool.forceLeave(node, prune);
        const inWan = (wan ? pools.choose(true) : pools.wan)?.pool.forceLeave(
          inLan ? `${node}.${config.datacenter}` : node,
          prune,
        );
        if (!inLan && !inWan) throw new PraetorError('not_found', `No node found with name ${quote(node)}`);
        return {};
      },
    }),
  ];
}

function membersOf(gossip: Gossip | undefined): Member[] {
  return (gossip?.pool.claims() ?? []).sort((a, b) => (a.name < b.name ? -1 : 1));
}

export function memberJson(member: Member): Json {
  return {
    Name: member.name,
    Addr: member.host,
    Port: member.port,
    Tags: member.tags,
    Status: STATUS_NUMBERS[statusOf(member)],
  };
}

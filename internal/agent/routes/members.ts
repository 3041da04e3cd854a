import { type Coordinate, type Member, State } from '../../../gen/praetor/gossip/v1/gossip_pb.js';
import { param } from '../../gateway/params.js';
import { defineRoute, type Route } from '../../gateway/route.js';
import { type Gossip, statusOf } from '../../gossip/gossip.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import type { Json } from '../../lib/json/exact.js';
import { VERSION } from '../../lib/version.js';
import type { Config } from '../config/config.js';
import type { Pools } from '../pools.js';

/** Serf's numbers, which Consul's clients know. */
const STATUS_NUMBERS = { alive: 1, left: 3, failed: 4 };

export interface Host {
  readonly config: Config;
  readonly nodeId: string;
  readonly pools: Pools;
  /** Leaves the cluster, and then stops the agent. */
  leave(): Promise<void>;
}

/** The routes about this agent and its pools. They answer without a leader. */
export function memberRoutes({ config, nodeId, pools, leave }: Host): Route[] {
  const { name } = config.node;
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/agent/self',
      summary: "This agent's identity",
      requires: { kind: 'agent', name, access: 'read' },
      handle: () => ({
        json: {
          Config: { Datacenter: config.datacenter, NodeName: name, NodeID: nodeId, Server: true, Version: VERSION },
          Coord: coordinateJson(pools.lan.pool.coordinates.own),
          Member: memberJson(pools.lan.pool.self),
          Meta: Object.fromEntries(config.node.meta),
        },
      }),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/agent/members',
      summary: 'The members of a pool, as this agent sees them',
      requires: { kind: 'node', access: 'read' },
      params: {
        wan: param.flag,
        filter(text: string | undefined): void {
          if (text) throw invalid('members cannot be filtered');
        },
      },
      handle: (_, { wan }) => ({ json: membersOf(wan ? pools.wan : pools.lan).map(memberJson) }),
    }),
    defineRoute({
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
    defineRoute({
      method: 'PUT',
      path: '/v1/agent/leave',
      summary: 'Leave the cluster, and stop',
      requires: { kind: 'agent', name, access: 'write' },
      handle: () => leave().then(() => ({})),
    }),
    defineRoute({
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
    defineRoute({
      method: 'GET',
      path: '/v1/coordinate/nodes',
      summary: 'The network coordinates of the members that this agent has probed',
      requires: { kind: 'node', access: 'read' },
      handle: () => ({ json: placed(pools.lan).map(({ row }) => row) }),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/coordinate/datacenters',
      summary: "The same for the WAN pool's servers, by datacenter",
      handle() {
        const servers = placed(pools.wan);
        const datacenters = [...new Set(servers.map(({ datacenter }) => datacenter))].sort();
        const rowsOf = (wanted: string): Json[] =>
          servers.filter(({ datacenter }) => datacenter === wanted).map(({ row }) => row);
        return {
          json: datacenters.map((Datacenter) => ({ Datacenter, AreaID: 'wan', Coordinates: rowsOf(Datacenter) })),
        };
      },
    }),
  ];
}

function membersOf(gossip: Gossip | undefined): Member[] {
  return (gossip?.pool.members() ?? []).map(({ claim }) => claim).sort((a, b) => (a.name < b.name ? -1 : 1));
}

function placed(gossip: Gossip | undefined): { datacenter: string; row: Json }[] {
  return membersOf(gossip).flatMap(({ name, tags, state }) => {
    const coordinate =
      name === gossip?.pool.self.name ? gossip.pool.coordinates.own : gossip?.pool.coordinates.of(name);
    return coordinate && state < State.LEFT
      ? [{ datacenter: tags.dc ?? '', row: { Node: name, Segment: '', Coord: coordinateJson(coordinate) } }]
      : [];
  });
}

function memberJson(member: Member): Json {
  return {
    Name: member.name,
    Addr: member.host,
    Port: member.port,
    Tags: member.tags,
    Status: STATUS_NUMBERS[statusOf(member)],
  };
}

function coordinateJson({ vector, error, adjustment, height }: Coordinate): Json {
  return { Vec: vector, Error: error, Adjustment: adjustment, Height: height };
}

import { defineRoute, PraetorError, param, type Route } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import type { Consensus } from './consensus.js';

export const OPERATOR_READ = { kind: 'operator', access: 'read' } as const;
export const OPERATOR_WRITE = { kind: 'operator', access: 'write' } as const;

export function raftRoutes(consensus: Consensus): Route[] {
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/status/leader',
      summary: "The leader's address, or an empty string",
      handle: () => ({ json: consensus.leaderAddress() ?? '' }),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/status/peers',
      summary: "The voting servers' addresses",
      handle: async () => ({
        json: (await consensus.peers(true)).filter(({ voter }) => voter).map(({ address }) => address),
      }),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/operator/raft/configuration',
      summary: 'The servers of the Raft group',
      requires: OPERATOR_READ,
      async handle({ stale }) {
        const Servers = (await consensus.peers(stale)).map(({ id, name, address, leader, voter }) => ({
          ID: id,
          Node: name,
          Address: address,
          Leader: leader,
          ProtocolVersion: '3',
          Voter: voter,
        }));
        // etcd does not say at which index its members last changed. Consul reports 0 here too.
        return { json: { Servers, Index: 0 } };
      },
    }),
    defineRoute({
      method: 'DELETE',
      path: '/v1/operator/raft/peer',
      summary: 'Remove a server from the Raft group',
      requires: OPERATOR_WRITE,
      params: { id: param.string, address: param.string },
      async handle(_, { id, address }) {
        if (Boolean(id) === Boolean(address)) throw invalid('give either ?id or ?address, but not both');
        const peer = (await consensus.peers(false)).find((each) => (id ? each.id === id : each.address === address));
        if (!peer)
          throw new PraetorError(
            'not_found',
            `${id ? 'id' : 'address'} ${JSON.stringify(id || address)} was not found in the Raft configuration`,
          );
        await consensus.remove(peer.id);
        return {};
      },
    }),
    defineRoute({
      method: 'POST',
      path: '/v1/operator/raft/transfer-leader',
      summary: 'Hand the lead to another server',
      requires: OPERATOR_WRITE,
      params: { id: param.string },
      async handle(_, { id = '' }) {
        await consensus.transferLeadership(id);
        return { json: { Success: true } };
      },
    }),
  ];
}

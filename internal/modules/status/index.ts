import { defineModule, defineRoute, type Module } from '../../../sdk/authoring.js';

/** The servers of this datacenter, by the addresses of their server ports. */
export interface Peers {
  leader(): string | undefined;
  voters(): readonly string[];
}

/** /v1/status. It reads no state, and so answers without a leader too. */
export function statusModule(peers: Peers): Module {
  return defineModule({
    routes: [
      defineRoute({
        method: 'GET',
        path: '/v1/status/leader',
        summary: "The leader's address",
        handle: () => ({ json: peers.leader() ?? '' }),
      }),
      defineRoute({
        method: 'GET',
        path: '/v1/status/peers',
        summary: "The voting servers' addresses",
        handle: () => ({ json: peers.voters() }),
      }),
    ],
  });
}

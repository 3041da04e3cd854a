import { isIPv6 } from 'node:net';
import { type Client, type Controller, defineController } from '../../../sdk/authoring.js';
import { Node } from './node.js';

/** This server's machine. */
export interface OwnNode {
  readonly name: string;
  readonly id: string;
  readonly address: string;
  readonly wanAddress: string;
  readonly meta: ReadonlyMap<string, string>;
}

/** Keeps this server's node in the catalog, as its configuration describes it. */
export function ownNodeController(own: OwnNode): Controller {
  return defineController({
    name: 'catalog/own-node',
    for: Node,
    placement: 'each-server',
    start: ({ enqueue }) => enqueue(own.name),
    reconcile: ({ resource, client }) => (resource.id.name === own.name ? register(client, own) : undefined),
    reconcileAbsent: ({ key, client }) => (key.name === own.name ? register(client, own) : undefined),
  });
}

async function register(client: Client, { name, id, address, wanAddress, meta }: OwnNode): Promise<void> {
  const known = [
    ...(await client.list(Node, { match: { index: 'name', value: name.toLowerCase() } })),
    ...(await client.list(Node, { match: { index: 'id', value: id } })),
  ];
  const stored = known.find((node) => node.id.name === name);
  const data = {
    id,
    address,
    taggedAddresses: { ...tagged('lan', address), ...tagged('wan', wanAddress) },
    meta: { 'consul-network-segment': '', ...Object.fromEntries(meta) },
  };
  await client.transact((operations) => {
    // What is left of this server under an earlier name.
    for (const node of known) if (node.id.name !== name) operations.delete(Node, node.id);
    operations.write(Node, {
      name,
      data,
      version: stored?.version ?? 0,
      owner: stored?.owner,
      metadata: stored?.metadata,
    });
  });
}

function tagged(network: string, address: string): Record<string, string> {
  return { [network]: address, [`${network}_${isIPv6(address) ? 'ipv6' : 'ipv4'}`]: address };
}

import { waitFor } from '../../sdk/testing.js';
import { DENY, managing, ROOT } from './acl.js';
import { agentFor, durable } from './binary.js';
import { describedNode } from './discovery.js';
import { scratchDirectory } from './server.js';

export const eventually = (probe) => waitFor(probe, 120_000);

/** A server and a client agent, with default deny. Everything that it returns goes through the client agent. */
export async function fleetFor(t, clientConfig = '') {
  const server = await agentFor(t, [...durable(scratchDirectory()), '-node=server', '-hcl', DENY]);
  const { make } = managing(server.http);
  const agentToken = await eventually(() =>
    make('acl/token', { NodeIdentities: [{ NodeName: 'client', Datacenter: 'dc1' }] }),
  );
  const acl = `acl { enabled = true default_policy = "deny" tokens { agent = "${agentToken.SecretID}" } }`;
  const joins = ['-node=client', `-retry-join=${server.gossip}`, '-data-dir', scratchDirectory()];
  const client = await agentFor(t, [...joins, '-hcl', acl, '-hcl', clientConfig]);
  const manager = managing(client.http);
  await describedNode(manager.root, 'client');
  return { ...manager, client, address: client.address, rootToken: ROOT };
}
